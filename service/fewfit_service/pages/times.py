"""A version's times, as places on a chart and as a user writes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fewfit.arrays import Floats
from fewfit.features.timeline import Timeline
from fewfit_service.models.served import Served
from fewfit_service.pages.charts import Scale
from fewfit_service.tasks import correcting


@dataclass(frozen=True)
class Times:
    """A place is a date in days since 1970, or else the number itself, never its logarithm."""

    served: Served

    @cached_property
    def _timeline(self) -> Timeline:
        """A version of release 0.2.0 has no timeline, and gets one without a step."""
        encoder = self.served.pipeline.encoder
        if encoder.timeline:
            return encoder.timeline.model_copy(update={"logged": False})
        is_date = any(feature.date for feature in encoder.features if feature.name == encoder.time)
        return Timeline(step="irregular", origin=0, is_date=is_date)

    @property
    def scale(self) -> Scale:
        return "dates" if self._timeline.is_date else "numbers"

    @property
    def step(self) -> str:
        """The noun for one step, such as "week"."""
        step, every = self._timeline.step, self._timeline.every
        return "step" if every != 1 or step in ("number", "irregular") else step.replace("_", " ")

    def of(self, x: Floats) -> Floats:
        """(n,) the places of encoded rows (n, d)."""
        encoder, times = self.served.pipeline.encoder, x[:, self.served.time_column]
        return np.exp(times) if encoder.time in encoder.log else times

    def read(self, written: Sequence[object]) -> Floats:
        name = correcting.time_feature(self.served).name
        return self.in_rows([{name: time} for time in written])

    def in_rows(self, rows: Sequence[Mapping[str, Any]]) -> Floats:
        """(n,) with NaN for a row that has no time."""
        return correcting.times_in(self.served, rows)

    def write(self, places: Sequence[float]) -> list[str | int | float]:
        return self._timeline.write(places)
