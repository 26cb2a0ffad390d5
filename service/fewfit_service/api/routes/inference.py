"""/v2: the Open Inference Protocol over REST, with the binary tensor extension.

A tensor travels as JSON, or as raw little-endian bytes after the JSON. `_to_predict` turns the
input tensors into the rows of an ordinary `predict`.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Request, Response

from fewfit.arrays import Floats
from fewfit.features.spelling import fold
from fewfit_service.api import bodies, openapi
from fewfit_service.api.bodies import BYTE_SECONDS, with_body
from fewfit_service.api.context import Service, parts_of
from fewfit_service.api.openapi import Name
from fewfit_service.api.routes import health
from fewfit_service.example import FLIGHT
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.serialising import PIECE_NUMBERS, in_pieces, to_json
from fewfit_service.serving import predicting
from fewfit_service.settings import Settings
from fewfit_service.threads import offload
from fewfit_service.wire.common import validate
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.inference import (
    OUTPUTS,
    InferenceRequest,
    InferenceResponse,
    InputTensor,
    ModelMetadata,
    ModelReady,
    ServerLive,
    ServerMetadata,
    ServerReady,
    TensorMetadata,
)
from fewfit_service.wire.reading import Feature
from fewfit_service.wire.serving import PredictRequest

HEADER_LENGTH = "Inference-Header-Content-Length"


OPTIONS = PredictRequest.model_fields.keys() - {"x", "quantiles", "total", "explain"}


router = APIRouter(tags=["inference protocol"])
hot = APIRouter(tags=["inference protocol"])  # called by `Front` itself, so nothing is injected

Version = Annotated[str, openapi.in_path("1", "A version's number, or an alias.")]

INFER_BODY = openapi.json_body(
    InferenceRequest,
    flight={
        "parameters": {"task": "EWR-IAD"},
        "inputs": [
            {
                "name": name,
                "shape": [1],
                "datatype": "BYTES" if isinstance(value, str) else "FP64",
                "data": [value],
            }
            for name, value in FLIGHT.items()
        ],
    },
)
BINARY_ANSWER: dict[int | str, openapi.Json] = {200: {"content": {"application/octet-stream": {}}}}


@router.get("/v2")
async def server_metadata(request: Request) -> ServerMetadata:
    version = request.app.version
    return ServerMetadata(name="fewfit", version=version, extensions=["binary_tensor_data"])


@router.get("/v2/health/live")
async def server_live() -> ServerLive:
    return ServerLive()


@router.get("/v2/health/ready")
async def server_ready(service: Service) -> ServerReady:
    await health.ready(service)
    return ServerReady()


@router.get("/v2/models/{name}")
async def model_metadata(name: Name, service: Service) -> ModelMetadata:
    served = await service.catalog.version(name)
    numbers = await service.db.read(models.numbers, served.name)
    return ModelMetadata(
        name=served.name,
        versions=[str(number) for number in numbers],
        platform="fewfit",
        inputs=_inputs_of(served.pipeline.encoder.features),
        outputs=[TensorMetadata(name=name, datatype="FP64", shape=[-1]) for name in OUTPUTS],
    )


@router.get("/v2/models/{name}/versions/{version}")
async def version_metadata(name: Name, version: Version, service: Service) -> ModelMetadata:
    return await model_metadata(f"{name}@{version}", service)


@router.get("/v2/models/{name}/ready")
async def model_ready(name: Name, service: Service) -> ModelReady:
    return ModelReady(name=(await service.catalog.version(name)).name)


@router.get("/v2/models/{name}/versions/{version}/ready")
async def version_ready(name: Name, version: Version, service: Service) -> ModelReady:
    return await model_ready(f"{name}@{version}", service)


@hot.post(
    "/v2/models/{name}/infer",
    response_model=InferenceResponse,
    responses=BINARY_ANSWER,
    openapi_extra=INFER_BODY,
)
async def model_infer(request: Request, name: Name) -> Response:
    """The same as predict."""
    service = parts_of(request)
    settings, catalog = service.settings, service.catalog

    async def answer(body: bytes) -> Response:
        seconds, header_length = (
            len(body) * BYTE_SECONDS,
            request.headers.get(HEADER_LENGTH),
        )
        asked = await offload(seconds, _read_tensors, body, header_length, settings)

        async def predict(served: Served) -> predicting.Forecast:
            features = served.pipeline.encoder.features
            wanted = await offload(seconds, _to_predict, asked, features)
            return await predicting.predict(catalog, wanted, served)

        forecast = await catalog.using(name, predict)
        return await offload(seconds, _respond, forecast, asked)

    return await with_body(request, settings, answer)


def _respond(forecast: predicting.Forecast, asked: InferenceRequest) -> Response:
    served, values, warnings = forecast
    about: dict[str, object] = {"model_name": served.name, "model_version": str(served.version)}
    if asked.id is not None:
        about["id"] = asked.id
    if warnings:  # the protocol's parameters are scalars
        about["parameters"] = {
            "warnings": ", ".join(dict.fromkeys(notice.code for notice in warnings)),
            "warning_details": " ".join(notice.message for notice in warnings),
        }
    return _write_tensors(about, {"prediction": values.pop("predictions"), **values}, asked)


@hot.post(
    "/v2/models/{name}/versions/{version}/infer",
    response_model=InferenceResponse,
    responses=BINARY_ANSWER,
    openapi_extra=INFER_BODY,
)
async def version_infer(request: Request, name: Name, version: Version) -> Response:
    return await model_infer(request, f"{name}@{version}")


def _invalid(detail: str) -> ServiceError:
    return ServiceError(400, "_invalid", detail)


def _read_tensors(body: bytes, header_length: str | None, settings: Settings) -> InferenceRequest:
    """The request, with every input's `data` as a flat list."""
    cut = len(body)
    if header_length is not None:
        if not header_length.isdecimal() or len(header_length) > 18 or int(header_length) > cut:
            raise _invalid(f"{HEADER_LENGTH} must be the number of bytes of the body's JSON.")
        cut = int(header_length)
    request = bodies.parse(InferenceRequest, body[:cut], settings)
    for tensor in request.inputs:
        size = (tensor.parameters or {}).get("binary_data_size")
        if size is None:
            tensor.data = list(_flatten(tensor.data or []))
        elif type(size) is int and 0 <= size <= len(body) - cut:
            tensor.data, cut = _decode(tensor, body[cut : cut + size]), cut + size
        else:
            raise _invalid(f"The body lacks the binary_data_size bytes of input {tensor.name!r}.")
        if len(tensor.data) != math.prod(tensor.shape):
            counted = f"Input {tensor.name!r} has {len(tensor.data)} values"
            raise _invalid(f"{counted}, but its shape is {tensor.shape}.")
    if cut != len(body):
        raise _invalid(f"The body has {len(body) - cut} bytes that belong to no input.")
    return request


def _flatten(data: list[Any]) -> Iterator[Any]:
    for item in data:
        if isinstance(item, list):
            yield from _flatten(item)
        else:
            yield item


def _decode(tensor: InputTensor, raw: bytes) -> list[Any]:
    try:
        if tensor.datatype == "BYTES":
            return list(_strings(raw))
        dtype = np.dtype(tensor.datatype.lower().replace("fp", "float")).newbyteorder("<")
        array = np.frombuffer(raw, dtype)
    except ValueError:
        raise _invalid(f"The bytes of input {tensor.name!r} are not {tensor.datatype}.") from None
    starts = range(0, len(array), PIECE_NUMBERS)
    return [value for start in starts for value in array[start : start + PIECE_NUMBERS].tolist()]


def _strings(raw: bytes) -> Iterator[str]:
    """Each is four bytes of length, then UTF-8."""
    start = 0
    while start < len(raw):
        end = start + 4 + int.from_bytes(raw[start : start + 4], "little")
        if end > len(raw):
            raise ValueError("a string runs past the end")
        yield raw[start + 4 : end].decode()
        start = end


def _write_tensors(
    about: dict[str, Any], found: Mapping[str, Floats], request: InferenceRequest
) -> Response:
    """The outputs that were asked for, or all; each as bytes if it was asked for so."""
    all_binary = (request.parameters or {}).get("binary_data_output", False)
    wanted: dict[str, dict[str, Any]] = {
        output.name: output.parameters or {} for output in request.outputs or ()
    }
    outputs, tail = [], []
    for name in wanted or found:
        if name not in found:
            raise _invalid(f"Output {name!r} needs the request parameter `level`, such as 0.9.")
        output: dict[str, Any] = {"name": name, "datatype": "FP64", "shape": [len(found[name])]}
        if wanted.get(name, {}).get("binary_data", all_binary):
            tail.append(found[name].astype("<f8").tobytes())
            output["parameters"] = {"binary_data_size": len(tail[-1])}
        else:
            output["data"] = in_pieces(found[name])
        outputs.append(output)
    head = to_json(about | {"outputs": outputs})
    if not tail:
        return bodies.json_response(head)
    headers = {HEADER_LENGTH: str(len(head))}
    return Response(b"".join([head, *tail]), headers=headers, media_type="application/octet-stream")


def _inputs_of(features: list[Feature]) -> list[TensorMetadata]:
    """One matrix if every feature is a number, and otherwise a tensor for each."""
    if not any(map(_is_text, features)):
        inputs = [TensorMetadata(name="x", datatype="FP64", shape=[-1, len(features)])]
    else:
        inputs = [
            TensorMetadata(name=f.name, datatype="BYTES" if _is_text(f) else "FP64", shape=[-1])
            for f in features
        ]
    if any(fold(tensor.name) == "task" for tensor in inputs):
        return inputs
    return [*inputs, TensorMetadata(name="task", datatype="BYTES", shape=[-1])]


def _to_predict(request: InferenceRequest, features: list[Feature]) -> PredictRequest:
    tensors = {tensor.name: tensor for tensor in request.inputs}
    if len(tensors) < len(request.inputs):
        raise _invalid("Two inputs have the same name.")
    options = {k: v for k, v in (request.parameters or {}).items() if k in OPTIONS}
    named = next((name for name in tensors if fold(name) == "task"), None)
    if named and all(fold(feature.name) != "task" for feature in features):
        if "task" in options:
            raise _invalid("The task is given both as an input and as a parameter. Give it once.")
        ids = _values(tensors.pop(named))
        options["task"] = ids[0] if len(ids) == 1 else ids
    if tensors.keys() == {"x"} and len(features) != 1:
        return validate(PredictRequest, {"x": _matrix_rows(tensors["x"], features), **options})
    if tensors.keys() == {"x"}:
        tensors = {features[0].name: tensors["x"]}
    return validate(PredictRequest, {"x": _column_rows(tensors), **options})


def _is_text(feature: Feature) -> bool:
    return bool(feature.type == "categorical" or feature.date or feature.numbered_like)


def _values(tensor: InputTensor) -> list[Any]:
    if tensor.shape[1:] not in ([], [1]):
        raise _invalid(f"Input {tensor.name!r} must have shape [n] or [n, 1], not {tensor.shape}.")
    return tensor.data or []


def _matrix_rows(x: InputTensor, features: list[Feature]) -> list[list[Any]]:
    width, data = len(features), x.data or []
    if x.shape[1:] != [width] or not width:
        raise _invalid(f"Input 'x' must have shape [n, {width}], not {x.shape}.")
    return [data[start : start + width] for start in range(0, len(data), width)]


def _column_rows(tensors: dict[str, InputTensor]) -> list[dict[str, Any]]:
    columns = {name: _values(tensor) for name, tensor in tensors.items()}
    if len({len(values) for values in columns.values()}) != 1:
        raise _invalid("Give input 'x', or one tensor per feature, all of the same length.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
