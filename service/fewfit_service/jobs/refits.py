"""A fit that is `like` an earlier version's, and the promotion that may follow a fit."""

import sqlalchemy as sa

from fewfit_service.models import store as models
from fewfit_service.storage.schema import jobs
from fewfit_service.wire.common import validate
from fewfit_service.wire.jobs import FitRequest, Promotion, RefitRequest
from fewfit_service.wire.models import ModelVersion


def request_of(conn: sa.Connection, version: ModelVersion) -> FitRequest:
    """The request that would fit a version again. A rank that was chosen is chosen anew."""
    fields = version.model_dump(include=set(FitRequest.model_fields)) | {"model": version.name}
    if asked := conn.scalar(sa.select(jobs.c.request).filter_by(id=version.job)):
        fields |= {name: asked[name] for name in ("method", "rank", "params")}
    elif version.diagnostics.rank_search or version.method in ("auto", "flexible"):
        fields["rank"] = "auto"
    return FitRequest.model_validate(fields)


def resolve(conn: sa.Connection, refit: RefitRequest) -> FitRequest:
    """Another method has parameters and ranks of its own, so it inherits neither."""
    fields = request_of(conn, models.get(conn, refit.like)).model_dump()
    if refit.method not in (None, fields["method"]):
        fields |= {"params": {}, "rank": "auto"}
    return validate(FitRequest, fields | refit.model_dump(exclude={"like"}, exclude_none=True))


def promote(
    conn: sa.Connection, name: str, alias: str, version: int, found: Promotion
) -> Promotion:
    """Moves the alias, unless someone else has since the comparison. The model is locked."""
    if not found.promoted:
        return found
    if (now := models.aliased(conn, name).get(alias)) != found.old_version:
        what = "deleted" if now is None else f"moved to version {now}"
        reason = f"{name}@{alias} was {what} during the comparison, so it is left as it is."
        return found.model_copy(update={"promoted": False, "reason": reason})
    models.set_alias(conn, name, alias, version)
    return found
