"""A panel is many tasks' rows over the same periods. Here are its absent and repeated periods.

`Calendar` finds the rows that `absent=zero` adds. `Panel` warns of a table that seems to need
them, and of one that has a task's time twice.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.errors import InputError, Notice
from fewfit.features import Feature, Timeline
from fewfit.features.columns import read_values
from fewfit.features.spelling import count, show, show_all

Absent = Literal["skip", "zero"]

# Ten years of minutes. A longer calendar comes of a mistyped date, or of times that are no periods.
MAX_PERIODS = 5_300_000
# The warnings look at whole tasks, of about PANEL_ROWS rows in all.
PANEL_ROWS = 500_000


def check_absent(absent: Absent, time: str | None) -> None:
    if absent not in ("skip", "zero"):
        raise InputError(f'absent must be "skip" or "zero", not {absent!r}.', "invalid_option")
    if absent == "zero" and not time:
        message = "`absent=zero` needs a `time`, to tell which periods have no row."
        raise InputError(message, "invalid_option")


def is_shared(n_rows: int, n_times: int, n_pairs: int) -> bool:
    """Whether a feature belongs to the time rather than the task, as a weekday or a holiday does.

    `n_pairs` counts the distinct pairs of a time and the feature's value.
    """
    return n_pairs == n_times and n_rows >= 2 * n_times


@dataclass(frozen=True)
class Calendar:
    """Every period from a table's first time to its last. `times` (k,) holds their times."""

    timeline: Timeline
    times: Floats

    @classmethod
    def of(cls, distinct: Floats, feature: Feature, known: Timeline | None = None) -> Self:
        """From a table's distinct times, ascending. `known` describes them, if it is given."""
        timeline = known or Timeline.fit(distinct, feature)
        if timeline.step == "irregular":
            timeline = _common_step(distinct, feature)
        timeline = timeline.model_copy(update={"logged": False})
        first, last = timeline.index(distinct[[0, -1]]).tolist()
        if not 0 <= last - first <= MAX_PERIODS:
            span = " to ".join(map(str, timeline.write(distinct[[0, -1]])))
            message = f"`absent=zero` would fill over {MAX_PERIODS:,} periods, from {span}."
            raise InputError(f"{message} Check the column {show(feature.name)}.", "too_large")
        start = timeline.at([first])
        times = np.append(start, timeline.ahead(start, last - first))
        return cls(timeline, times[timeline.index(times) <= last])

    def places(self, times: Floats) -> Ints:
        """(n,) the period of each time, as an index into `times`."""
        steps = self.timeline.index(self.times)
        return np.searchsorted(steps, self.timeline.index(times), "right") - 1

    def absent(self, owner: NDArray[Any], times: Floats) -> tuple[Ints, Ints, Ints]:
        """The runs of periods without a row, for rows (n,) with these tasks' numbers and times.

        Returns:
            For each run, the row before it, the place of its first period, and its length.
        """
        places = self.places(times)
        order = np.lexsort((places, owner))
        places, is_last = places[order], np.append(np.diff(owner[order]) != 0, True)
        lengths = np.where(is_last, len(self.times), np.roll(places, -1)) - places - 1
        return order[lengths > 0], places[lengths > 0] + 1, lengths[lengths > 0]

    def notices(self, n_added: int, carried: Sequence[str]) -> list[Notice]:
        """Says what was added. `carried` are the features copied from a task's previous row."""
        if not n_added:
            return []
        step, every = self.timeline.step.replace("_", " "), self.timeline.every
        period = "period" if step == "number" else step if every == 1 else f"{every:g} {step}s"
        message = (
            f"Added {count(n_added, 'row')} with the target 0: one for each {period} without a "
            f"row, from a task's first row to {self.timeline.write(self.times[-1:])[0]}."
        )
        if carried:
            message += f" They repeat {show_all(carried, 10)} from the task's previous row."
        return [Notice("zeros_added", message)]


def header_timeline(periods: Sequence[str], time: Feature) -> Timeline | None:
    """The step of a wide sheet's `periods`, which its empty columns show too. None without any."""
    if not periods:
        return None
    plain = time.model_copy(update={"na_values": []})
    times = read_values([{time.name: label} for label in periods], plain)
    return Timeline.fit(np.unique(times), time)


def unroll(before: Ints, first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """The runs of `Calendar.absent` as single periods: the row before each, and its place."""
    within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    return np.repeat(before, lengths), np.repeat(first, lengths) + within


def _common_step(distinct: Floats, feature: Feature) -> Timeline:
    """The grid of whole days or numbers that are too sparse to show a usual step."""
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    may_be_months = feature.date and gaps.min() >= 28
    if (distinct % 1).any() or may_be_months or gaps.max() > MAX_PERIODS:
        message = (
            f"`absent=zero` needs regular periods, but {show(feature.name)} has no usual step. "
            "Round its times to days, weeks or months, and sum the rows of each."
        )
        raise InputError(message, "irregular_time")
    return Timeline.fit(distinct[0] + np.gcd.reduce(gaps.astype(int)) * np.arange(15), feature)


# Fewer absent periods than this share would barely change a task's mean.
ABSENT_SHARE = 0.05
_AMOUNT = re.compile(r"sales|sold|revenue|demand|units|qty|quantity|orders|amount|umsatz|menge")


@dataclass(frozen=True)
class Panel:
    """The rows (n,) of some whole tasks.

    Attributes:
        ids: The tasks' ids.
        owner: Each row's task, as an index into `ids`.
        times: Days since 1970, or the time's own numbers.
        y: The targets. A row that the file had, but that was dropped, has NaN.
        features: A number that is equal for rows whose features are equal.
        wide: Whether they come from a wide sheet, which has no place for events.
    """

    ids: Sequence[object]
    owner: NDArray[Any]
    times: Floats
    y: Floats
    features: NDArray[Any]
    wide: bool = False

    def warnings(self, time: Feature, target: str) -> list[Notice]:
        """`absent_periods` and `repeated_times`."""
        distinct = np.unique(self.times)
        if len(distinct) < 3 or np.isnan(self.y).all():
            return []
        timeline = Timeline.fit(distinct, time)
        order = np.lexsort((self.y, self.features, self.times, self.owner))
        jumps, fill = np.empty(0, np.int64), 0.0
        if timeline.step != "irregular":
            steps = timeline.index(self.times)
            jumps = np.diff(steps[order])[np.diff(self.owner[order]) == 0]
            jumps, fill = jumps[jumps > 0], len(distinct) / (float(np.ptp(steps)) + 1)
        kept = order[~np.isnan(self.y[order])]
        return self._absent(jumps, fill, target) + self._repeated(kept, jumps, timeline)

    def _absent(self, jumps: Ints, fill: float, target: str) -> list[Notice]:
        """`jumps` are the steps between tasks' times. Some task has a row in `fill` of periods."""
        n_gaps = np.count_nonzero(jumps > 1)
        # An outage is one long gap, and a schedule of visits skips the same periods in all tasks.
        is_scattered = n_gaps >= max(5, ABSENT_SHARE * len(jumps))
        if not is_scattered or (len(self.ids) > 3 and fill < 0.7) or not self._lacks_zeros(target):
            return []
        message = (
            f"Between a task's first row and its last, {1 - len(jumps) / jumps.sum():.0%} of the "
            f"periods have no row, and {show(target)} is never 0. If a period without a row had "
            "none, predictions will be too high: set `absent=zero`."
        )
        return [Notice("absent_periods", message, remedies=("absent=zero",))]

    def _lacks_zeros(self, target: str) -> bool:
        """Whether the target is a count or an amount that comes near 0, but is never 0."""
        owner, y = self.owner[~np.isnan(self.y)], self.y[~np.isnan(self.y)]
        is_named = bool(_AMOUNT.search(target.lower()))
        if not y.all() or np.mean(y < 0) > 0.02 or not (is_named or (y == y.round()).all()):
            return False
        ones, highest = np.mean(y == 1), np.mean(y == y.max())
        if not is_named and 1 < y.max() <= 10 and ones < 4 * highest:  # a rating, such as 1 to 5
            return False
        means = np.bincount(owner, np.abs(y))[owner] / np.bincount(owner)[owner]
        return bool(ones >= 0.1 or np.mean(y < 0.5 * means) >= 0.1)

    def _repeated(self, order: Ints, jumps: Ints, timeline: Timeline) -> list[Notice]:
        """`order` sorts the rows by task, time, features and target."""
        owner, times, y = self.owner[order], self.times[order], self.y[order]
        repeats = (owner[1:] == owner[:-1]) & (times[1:] == times[:-1])
        alike = repeats & (self.features[order][1:] == self.features[order][:-1])
        copies = alike & (y[1:] == y[:-1])
        if timeline.step in ("second", "minute", "hour"):
            # Clocks go back early on a Sunday, and that hour comes twice. Day 3 was a Sunday.
            repeats &= copies | ((times[1:] - 3) % 7 > 4 / 24)
        if not repeats.any():
            return []
        sizes = np.diff(np.flatnonzero(np.concatenate([[True], ~repeats, [True]])))
        usual = int(np.bincount(sizes).argmax())
        # Counts and answers are often equal by chance, as they are from one time to the next.
        chance = np.mean(y[1:][~repeats] == y[:-1][~repeats]) if len(sizes) > 1 else 1.0
        n_repeated, n_differing = int((sizes > 1).sum()), np.count_nonzero(repeats & ~copies)
        are_copies = n_differing <= 0.02 * n_repeated and chance ** min(n_repeated, 40) < 0.01
        # Events, such as orders, come in varying numbers. A series has a row in most periods.
        is_series = len(jumps) and np.mean(jumps == 1) >= 0.9 and np.mean(sizes > 3) < 0.01
        is_multiple = usual > 1 and np.mean(sizes == usual) >= 0.9
        is_multiple &= usual <= 3 or alike.sum() >= 0.9 * repeats.sum()
        if not (self.wide or are_copies or is_series or is_multiple):
            return []
        row = int(repeats.argmax())
        share = repeats.sum() / len(y)
        message = (
            f"{f'{share:.0%}' if share >= 0.01 else 'Under 1%'} of the rows repeat a time of their "
            f"task, as {show(self.ids[owner[row]])} does at {timeline.write(times[[row]])[0]}. "
        )
        if are_copies:
            message += "They are copies, which make intervals too narrow. Remove them."
        else:
            message += (
                "Each counts as a measurement of its own. If they are parts of one period, sum "
                "them. If they are different series, add their column to `task`."
            )
        return [Notice("repeated_times", message)]
