"""Turns whatever a route raises into a problem document."""

import errno
from http import HTTPStatus

from fastapi import Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

import fewfit
from fewfit.features import RowError
from fewfit_service.api.bodies import json_response
from fewfit_service.logs import log
from fewfit_service.serialising import to_json
from fewfit_service.wire.errors import Fault, ServiceError, UnavailableError

MEDIA_TYPE = "application/problem+json"
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def out_of_disk() -> UnavailableError:
    detail = "The disk of the service's TMPDIR is full. Send less, or make room there."
    return UnavailableError("out_of_disk", detail, retry_after=2)


def explain(error: Exception) -> ServiceError:
    match error:
        case ServiceError():
            return error
        case RowError():
            faults = [Fault(**vars(cell)) for cell in error.cells]
            return ServiceError(422, error.code, str(error), faults, remedies=error.remedies)
        case fewfit.InputError():
            return ServiceError(422, error.code, str(error), remedies=error.remedies)
        case RequestValidationError():
            return ServiceError.invalid([{**e, "loc": e["loc"][1:]} for e in error.errors()])
        case HTTPException():
            status = HTTPStatus(error.status_code)
            detail = f"{status.phrase}. The routes are listed at /docs."
            return ServiceError(status, status.name.lower(), detail, headers=error.headers)
        case ClientDisconnect():
            return ServiceError(400, "disconnected", "The connection closed before the body ended.")
    log.error("request failed", exc_info=error)
    if isinstance(error, MemoryError):
        return ServiceError(503, "out_of_memory", "The service lacks the memory for this request.")
    if isinstance(error, OSError) and error.errno in NO_SPACE:
        return out_of_disk()
    detail = "The service failed. Its log has the cause, under this response's X-Request-ID."
    return ServiceError(500, "internal_error", detail)


def respond(path: str, error: Exception) -> Response:
    refusal = explain(error)
    if path == "/v2" or path.startswith("/v2/"):  # the inference protocol has its own shape
        status = 400 if refusal.status == 422 else refusal.status
        return json_response(to_json({"error": refusal.detail}), status, refusal.headers)
    body = refusal.problem.model_dump_json(exclude_none=True)
    return Response(body, refusal.status, refusal.headers, MEDIA_TYPE)
