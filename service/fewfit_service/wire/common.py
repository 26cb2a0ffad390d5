"""What several domains share: request bodies, pages of a list, and health.

A page's cursor is its last item's sort key, in a form that is safe for URLs.
"""

import base64
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fewfit_service.wire.errors import InvalidError, ServiceError

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Solver = Literal["posterior", "least_squares"]


class RequestBody(BaseModel):
    """Takes no unknown field, and no `"5"` or `true` for a number."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


def validate(schema: type[M], fields: Mapping[str, Any]) -> M:
    try:
        return schema.model_validate(fields)
    except ValidationError as error:
        raise ServiceError.invalid(error.errors()) from None


class Page(BaseModel, Generic[T]):
    items: list[T]
    next: str | None = Field(description="Pass it as `cursor` for the next page; null at the end.")


class Paging(BaseModel):
    limit: int = Field(default=100, ge=1, le=1000, description="The most items to return.")
    cursor: str | None = Field(default=None, description="The `next` of the page before.")

    @property
    def after(self) -> str | None:
        """The sort key that this page starts after."""
        if not self.cursor:
            return None
        try:
            key = base64.urlsafe_b64decode(self.cursor + "==").decode()
        except ValueError:
            key = ""
        if not key or "\0" in key:
            raise bad_cursor()
        return key

    def page(self, items: Sequence[T], key: Callable[[T], object]) -> Page[T]:
        """A page of `items`. The caller fetches one over the limit, to show whether more follow."""
        if len(items) <= self.limit:
            return Page(items=list(items), next=None)
        last = str(key(items[self.limit - 1])).encode()
        cursor = base64.urlsafe_b64encode(last).decode().rstrip("=")
        return Page(items=list(items[: self.limit]), next=cursor)


def bad_cursor() -> InvalidError:
    return InvalidError("invalid_cursor", "`cursor` must be the `next` of an earlier page.")


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    cannot_store: str | None = Field(
        default=None,
        description="`disk_full` or `read_only`, if the database answers but takes no new data.",
    )
