"""The one error that the service raises, and the RFC 9457 document that callers get for it."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus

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

    @property
    def problem(self) -> Problem:
        return Problem(
            title=HTTPStatus(self.status).phrase,
            status=self.status,
            code=self.code,
            detail=self.detail,
            errors=self.errors or None,
        )
