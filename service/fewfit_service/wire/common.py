"""Types that the requests and answers of several domains share."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from fewfit_service.wire.errors import ServiceError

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
