"""The geometry of a chart. `templates/charts.html` draws it as SVG.

Places are percentages of the plot, so that a chart fills any width and its text keeps its size.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from fewfit.inspection.axes import moment

# `counts` has a tick at each value, and `numbers` at round values. `rows` is `counts` on a
# logarithmic scale, for values such as 0, 1, 3, 10, 100.
Scale = Literal["counts", "rows", "numbers", "dates"]
Style = Literal["main", "second", "third", "guide", "ink"]
Mark = Literal["line", "marked_line", "dots", "bars", "band"]


@dataclass(frozen=True)
class Series:
    """A band's points go out along its lower edge, and back along its upper one."""

    label: str
    points: Sequence[tuple[float, float]]
    style: Style = "main"
    mark: Mark = "line"


def band(label: str, edges: Sequence[tuple[float, float, float]], style: Style = "main") -> Series:
    """From (x, low, high), ascending in x."""
    points = [(x, low) for x, low, _ in edges] + [(x, high) for x, _, high in reversed(edges)]
    return Series(label, points, style, "band")


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: dict[float, str]
    scale: Callable[[float], float] = float

    def __call__(self, value: float) -> float:
        """How far along the axis a value is, from 0 to 100."""
        scale = self.scale
        span = scale(self.high) - scale(self.low)
        return round(100 * (scale(value) - scale(self.low)) / span, 2)


@dataclass(frozen=True)
class Chart:
    series: list[Series]
    x: Axis
    y: Axis
    x_label: str
    y_label: str
    chosen: float | None  # an x to point out

    def place(self, point: tuple[float, float]) -> tuple[float, float]:
        """From the left and from the top."""
        return self.x(point[0]), round(100 - self.y(point[1]), 2)


def chart(
    series: Sequence[Series],
    x_label: str = "",
    y_label: str = "",
    *,
    scale: Scale = "counts",
    chosen: float | None = None,
    from_zero: bool = False,
    may_log: bool = False,
) -> Chart | None:
    """None if there is nothing to draw."""
    series = [one for one in series if one.points]
    if not series:
        return None
    xs = sorted({x for one in series for x, _ in one.points})
    ys = [y for one in series for _, y in one.points]
    low, high = min(ys), max(ys)
    if may_log and low > 0 and high > 30 * low:
        y = _log_axis(low, high)
    else:
        y = round_axis(min(low, 0) if from_zero else low, high)
    has_bars = any(one.mark == "bars" for one in series)
    return Chart(series, _x_axis(xs, scale, has_bars), y, x_label, y_label, chosen)


def round_axis(low: float, high: float) -> Axis:
    """One that starts and ends at a round number."""
    if high - low <= 2e-5 * abs(high) or high - low < 1e-200:  # do not magnify a tiny range
        low, high = (0, 1) if abs(high) < 1e-190 else (low - abs(low) / 50, high + abs(high) / 50)
    ticks = _round_ticks(low, high)
    return Axis(ticks[0], ticks[-1], {tick: tick_label(tick) for tick in ticks})


def _x_axis(xs: list[float], scale: Scale, has_bars: bool) -> Axis:
    first, last = xs[0], xs[-1]
    if scale == "rows":
        return Axis(-0.08, 1.08 * last + 0.08, {x: tick_label(x) for x in xs}, math.log1p)
    if last - first <= 1e-12 * abs(last):
        margin = 0.6 + 1e-3 * abs(last)
    else:
        margin = 0.6 if has_bars else 0.02 * (last - first)
    low, high = first - margin, last + margin
    if scale == "dates":
        ticks = _date_ticks(first, last)
    else:
        values = xs if scale == "counts" and len(xs) <= 12 else _round_ticks(low, high)
        ticks = {value: tick_label(value) for value in values if low <= value <= high}
    return Axis(low, high, ticks)


def _log_axis(low: float, high: float) -> Axis:
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    powers = range(first, last + 1, math.ceil((last - first) / 5))
    return Axis(10.0**first, 10.0**last, {10.0**p: tick_label(10.0**p) for p in powers}, math.log)


def _round_ticks(low: float, high: float) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten, which enclose the range."""
    rough = (high - low) / 5
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * size for size in (1, 2, 5, 10) if unit * size >= rough * 0.999)
    return [step * i for i in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _date_ticks(first: float, last: float) -> dict[float, str]:
    """Up to four starts of years, months, days or hours, for days since 1970."""
    if last - first < 100:
        step = next(s for s in (1 / 24, 0.25, 0.5, 1, 2, 7, 14, 28) if last - first < 4 * s)
        days = [step * i for i in range(math.ceil(first / step), math.floor(last / step) + 1)]
        return {day: f"{moment(day):{'%H:%M' if day % 1 else '%d %b'}}" for day in days or [first]}
    start, end = (12 * moment(day).year + moment(day).month - 1 for day in (first, last))
    sizes = (1, 2, 3, 6, *(12 * size * 10**power for power in range(4) for size in (1, 2, 5)))
    months = next(size for size in sizes if end - start <= 4 * size)
    starts = (datetime(m // 12, m % 12 + 1, 1) for m in range(start + 1, end + 1) if not m % months)
    return {(at - moment(0)).days: f"{at:{'%b %Y' if months < 12 else '%Y'}}" for at in starts}


def tick_label(value: float) -> str:
    """A year stays whole: 2010, but 20k."""
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if max(size, 1e4) <= abs(value) < 1000 * size:
            return f"{value / size:.6g}{suffix}".replace("-", "−")
    return "−" * bool(value < 0) + f"{abs(value):.6g}"
