"""The errors of one or two versions, in the same measure if they have one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from fewfit_service.api.pages.phrases import Units
from fewfit_service.api.pages.wording import USUAL_ROWS, count
from fewfit_service.wire.models import ModelVersion


@dataclass(frozen=True)
class Comparison:
    """`errors` has each version's error on new tasks, by how many rows they give.

    `measure` says what those errors are. It is None if the versions have none in common.
    """

    versions: Sequence[ModelVersion]
    errors: list[dict[int, float]]
    measure: str | None

    @classmethod
    def of(cls, versions: Sequence[ModelVersion]) -> Self:
        targets = {version.target for version in versions}
        lines = [version.diagnostics.held_out for version in versions]
        if len(targets) == 1 and len({version.diagnostics.family for version in versions}) > 1:
            # Such as `auto` beside `flexible` on counts. Every family also has an RMSE.
            errors = [{h.rows: h.model if h.rmse is None else h.rmse for h in own} for own in lines]
            return cls(versions, errors, f"Root mean square error in {versions[0].target}")
        units = list(map(Units, versions))
        errors = [
            {h.rows: unit.error(h.model) for h in own}
            for unit, own in zip(units, lines, strict=True)
        ]
        return cls(versions, errors, units[0].measure if len(targets) == 1 else None)

    def verdict(self) -> str:
        """Which of two versions predicts new tasks better."""
        if self.measure is None:
            return "These versions predict different columns, so their errors do not compare."
        if not (shared := self.errors[0].keys() & self.errors[1].keys()):
            return "One of these versions had too few tasks to be tested."
        rows = min(sorted(shared), key=lambda rows: abs(rows - USUAL_ROWS))
        (low, better), (high, worse) = sorted(
            (own[rows], v.version) for own, v in zip(self.errors, self.versions, strict=True)
        )
        given = f"With {count(rows, 'row')} of a new task"
        if low >= 0.99 * high:
            return f"{given}, the two err about equally."
        return f"{given}, version {better} errs {1 - low / high:.0%} less than version {worse}."
