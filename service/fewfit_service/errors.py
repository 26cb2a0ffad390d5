"""The one error that the service raises, and the RFC 9457 document that callers get for it."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, Self

from pydantic import BaseModel

MAX_FAULTS = 20


class Fault(BaseModel):
    """One place in a table or a request where something is wrong."""

    row: int | None = None
    column: str | None = None
    message: str


class Problem(BaseModel):
    """An RFC 9457 problem document."""

    type: str = "about:blank"
    title: str
    status: int
    code: str
    detail: str
    errors: list[Fault] | None = None


class ServiceError(Exception):
    """A refusal. `code` is stable; `detail` names the cause and the remedy."""

    def __init__(
        self,
        status: int,
        code: str,
        detail: str,
        errors: Sequence[Fault] = (),
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.code = code
        self.detail = detail
        self.errors = list(errors[:MAX_FAULTS])
        self.headers = dict(headers or {})

    @classmethod
    def invalid(cls, errors: Sequence[Mapping[str, Any]]) -> Self:
        """The refusal for pydantic's validation errors. It names fields and repeats no value."""
        faults = [
            Fault(
                column=".".join(map(str, error["loc"]))[:100] or None,
                message="Unknown field" if error["type"] == "extra_forbidden" else error["msg"],
            )
            for error in errors[:MAX_FAULTS]
        ]
        causes = (f"`{f.column}`: {f.message}" if f.column else f.message for f in faults)
        return cls(422, "invalid_request", "; ".join(causes) + ".", faults)

    @property
    def problem(self) -> Problem:
        return Problem(
            title=HTTPStatus(self.status).phrase,
            status=self.status,
            code=self.code,
            detail=self.detail,
            errors=self.errors or None,
        )


class StartupError(Exception):
    """Why a process cannot start, in words for whoever started it."""
