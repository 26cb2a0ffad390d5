"""What `quantiles`, `total` and `explain` add to an answer."""

from typing import Any

from fewfit.arrays import Floats
from fewfit.pipeline.answers import Answer, Answering, Total
from fewfit_service.models.served import Served
from fewfit_service.serialising import in_pieces
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.serving import AdaptRequest, PredictRequest

# One request explains at most so many cells, which are rows times features. A flexible model
# predicts each cell many times over.
MAX_EXPLAINED, MAX_EXPLAINED_FLEXIBLE = 1_000_000, 50_000
# And it gives at most this many quantiles, over all its rows.
MAX_QUANTILE_CELLS = 10_000_000
# Draws and explanations are never quick enough for the event loop.
SECONDS = 1.0


def wants_more(request: PredictRequest | AdaptRequest) -> bool:
    return request.total or request.explain or bool(request.quantiles)


def begin(served: Served, x: Floats, request: PredictRequest | AdaptRequest) -> Answering:
    check_size(served, len(x), len(request.quantiles or ()), request.explain)
    asked = {name: getattr(request, name) for name in ("level", "quantiles", "total", "explain")}
    return Answering(served.pipeline, x, **asked)


def check_size(served: Served, n_rows: int, n_quantiles: int, explain: bool) -> None:
    limits = {"quantiles": MAX_QUANTILE_CELLS // n_quantiles} if n_quantiles else {}
    if explain:
        cells = MAX_EXPLAINED_FLEXIBLE if served.pipeline.model.flexible else MAX_EXPLAINED
        limits["explain"] = cells // max(1, len(served.feature_names))
    for name, most in limits.items():
        if n_rows > most:
            detail = (
                f"With `{name}`, this request may have {most:,} rows, and it has {n_rows:,}. "
                "Send them in parts, or use a score job."
            )
            raise ServiceError(413, "too_large", detail)


def as_fields(answer: Answer) -> dict[str, Any]:
    """Those of `Predictions` that apply, without the warnings."""
    columns = {"predictions": answer.predictions, "lower": answer.lower, "upper": answer.upper}
    fields: dict[str, Any] = {n: in_pieces(own) for n, own in columns.items() if own is not None}
    fields["quantiles"], fields["contributions"] = answer.quantiles, answer.contributions
    fields["total"] = answer.total and total_fields(answer.total)
    return {name: value for name, value in fields.items() if value is not None}


def total_fields(total: Total) -> dict[str, Any]:
    return {name: value for name, value in vars(total).items() if value is not None}
