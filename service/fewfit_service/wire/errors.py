"""What the service raises, and the RFC 9457 document that callers get for it.

ServiceError          any refusal, with its HTTP status
├── NotFoundError     no such dataset, job, model or task
├── ConflictError     what is stored does not allow it
├── InvalidError      the request itself is wrong
└── UnavailableError  it may work if it is tried again
StartupError          a process cannot start
"""

import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from pydantic import BaseModel, ConfigDict

# What a model or an alias may be called, as patterns and, for refusals, in words.
NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}"
ALIAS = r"[A-Za-z][A-Za-z0-9._-]{0,99}"

_REST = "and have only letters, digits, dots, dashes and underscores, at most 100 in all"
RULES = {
    NAME: f"A name must start with a letter or a digit, {_REST}",
    ALIAS: f"An alias must start with a letter, {_REST}",
}


MAX_FAULTS = 20
# What pydantic puts into a field's path for each branch of a union.
_BRANCH = re.compile(r"(constrained-)?(str|int|float|bool)$|[a-z-]+\[")


class Fault(BaseModel):
    """One place in a table or a request where something is wrong."""

    row: int | None = None
    column: str | None = None
    message: str


class ProblemDetails(BaseModel):
    """An RFC 9457 problem document."""

    model_config = ConfigDict(title="Problem")  # its name in the OpenAPI document

    type: str = "about:blank"
    title: str
    status: int
    code: str
    detail: str
    errors: list[Fault] | None = None


Problem = ProblemDetails  # its name in release 0.1.0


class ServiceError(Exception):
    """A refusal. `code` is stable; `detail` names the cause and the remedy."""

    def __init__(
        self,
        status: int,
        code: str,
        detail: str,
        errors: Sequence[Fault] = (),
        headers: Mapping[str, str] | None = None,
        remedies: Sequence[str] = (),
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.errors = list(errors[:MAX_FAULTS])
        self.headers = dict(headers or {})
        self.remedies = tuple(remedies)  # as those of a `Notice`

    @staticmethod
    def invalid(errors: Sequence[Mapping[str, Any]]) -> "InvalidError":
        """The refusal for pydantic's validation errors. It names fields and repeats no value."""
        messages: dict[str, list[str]] = {}
        for error in errors[:MAX_FAULTS]:
            unknown = error["type"] == "extra_forbidden"
            path = (str(part) for part in error["loc"] if unknown or not _BRANCH.match(str(part)))
            pattern = error.get("ctx", {}).get("pattern", "").strip("^$")
            message = "Unknown field" if unknown else RULES.get(pattern, error["msg"])
            messages.setdefault(".".join(path)[:100], []).append(message)
        faults = [
            Fault(
                column=field or None,
                message=", or ".join(said).replace(", or Input should", ", or"),
            )
            for field, said in messages.items()
        ]
        causes = (f"`{f.column}`: {f.message}" if f.column else f.message for f in faults)
        return InvalidError("invalid_request", "; ".join(causes) + ".", faults)

    @property
    def problem(self) -> ProblemDetails:
        return ProblemDetails(
            title=HTTPStatus(self.status).phrase,
            status=self.status,
            code=self.code,
            detail=self.detail,
            errors=self.errors or None,
        )


class NotFoundError(ServiceError):
    def __init__(self, code: str, detail: str) -> None:
        super().__init__(404, code, detail)


class ConflictError(ServiceError):
    def __init__(self, code: str, detail: str) -> None:
        super().__init__(409, code, detail)


class InvalidError(ServiceError):
    def __init__(self, code: str, detail: str, errors: Sequence[Fault] = ()) -> None:
        super().__init__(422, code, detail, errors)


class UnavailableError(ServiceError):
    def __init__(self, code: str, detail: str, retry_after: int | None = None) -> None:
        headers = {} if retry_after is None else {"Retry-After": str(retry_after)}
        super().__init__(503, code, detail, headers=headers)


class StartupError(Exception):
    """Why a process cannot start, in words for whoever started it."""
