"""A version's findings in plain words, for whoever owns the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import urlencode

import numpy as np

from fewfit import Notice
from fewfit.features import Feature
from fewfit.features.spelling import show
from fewfit.inspection.axes import date_text, moment
from fewfit.inspection.explanation import Explanation
from fewfit.inspection.records import Effect, Row, TaskFit
from fewfit.validation.scores import Horizon, Part
from fewfit_service.pages.wording import as_reported, count, figure
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.models import ModelVersion

# An effect under 3% of the largest, or of the usual error, gets no chart.
SLIGHT = 0.03
# A curve is called straight if a line explains 90% of its variance.
STRAIGHT = 0.9

# Warnings that concern the reading of effects, and not the predictions.
OF_EFFECTS = ("constant_columns", "duplicated_columns", "collinear_columns")

# The caveat that goes with every prediction of a training row.
FLATTERED = (
    "The part of the model that all tasks share has seen these rows, so this can look better than "
    "new data will."
)

PARTS = {
    "curves": "Curves that all tasks share",
    "trees": "Combinations of features, learned by trees",
    "pooled": "What the features say about a task that has no rows",
    "own_slopes": "Each task's own slopes",
    "own_departure": "Each task's own bends, and its drift over time",
    "own_series": "Each task's own trend and season, from its whole history",
    "lags": "How series in this table go on from their latest values",
    "naive": "Repeating the last value, the recent mean or the last season",
}
# By their names in a backtest.
FORECASTERS = {"model": "this model", "last_value": "last value", "seasonal_naive": "last season"}
STAGES = {
    "load": "Loading the rows",
    "curves": "Trying curves",
    "trees": "Growing trees",
    "rank": "Finding what the tasks share",
    "fit": "Fitting",
    "stack": "Testing forecasts from past dates",
    "diagnose": "Testing on tasks that were held out",
    "evaluate": "Comparing the methods",
    "groups": "Estimating the groups' effects",
    "variances": "Estimating the variances",
    "connect": "Connecting to the cluster",
    "waiting for Dask workers": "Waiting for Dask workers",
    "list": "Listing the files",
    "survey": "Finding the columns' types",
    "convert": "Reading the rows",
    "shuffle": "Grouping the rows by task",
    "score": "Predicting",
    "publish": "Writing the files",
}
_DATE_FORMATS = {"dmy": ", day first", "mdy": ", month first"}


def rounded(value: float) -> str:
    """To three digits: 92,000 for 91,968."""
    return "−" * bool(value < 0) + figure(abs(float(f"{value:.3g}")))


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


@dataclass(frozen=True)
class Units:
    """How amounts of a version's target are said."""

    model: ModelVersion

    @property
    def is_probability(self) -> bool:
        return self.model.diagnostics.family == "binary" or self.model.positive is not None

    @property
    def factor(self) -> int:
        return 100 if self.is_probability else 1

    @property
    def subject(self) -> str:
        target, word = self.model.target, self.model.positive or "1"
        return f"the chance that {target} is {word}" if self.is_probability else target

    @property
    def measure(self) -> str:
        """What `error` gives."""
        return {
            "binary": "Log loss (a coin toss scores 0.69)",
            "count": "Poisson error: the root of the mean deviance (about 1 at best)",
            "binomial": "Binomial error: the root of the mean deviance (about 1 at best)",
        }.get(self.model.diagnostics.family, f"Root mean square error in {self.model.target}")

    def error(self, held_out: float) -> float:
        return as_reported(held_out, self.model)

    def value(self, value: float, precision: float = 0.0) -> str:
        """With at least four digits, and enough to show a difference of a tenth of `precision`."""
        if self.is_probability:
            return f"{value:z.{int(0 < precision < 0.05)}%}"
        if not (value and 0 < precision < math.inf):
            return figure(value, 4)
        orders = math.floor(math.log10(abs(value))) - math.floor(math.log10(precision))
        return figure(value, min(max(4, orders + 2), 12))

    def interval(self, lower: float, upper: float) -> str:
        return f"{self.value(lower, upper - lower)} to {self.value(upper, upper - lower)}"

    def outcome(self, actual: float) -> str:
        if self.is_probability:
            return (self.model.positive or "1") if actual > 0.5 else (self.model.negative or "0")
        return number(actual, 10)

    def amount(self, change: float) -> str:
        return f"{100 * change:z.1f} points" if self.is_probability else rounded(change)

    def change(self, change: float) -> str:
        return ("−" if change < 0 else "+") + self.amount(abs(change))


def title(effect: Effect) -> str:
    return effect.feature + {"weekday": " (weekday)", "hour": " (hour)"}.get(effect.kind, "")


def notable(explanation: Explanation) -> list[Effect]:
    effects, actual = explanation.effects, [actual for _, actual in explanation.pairs]
    scale = max([explanation.usual_error or 0.0, *(effect.size for effect in effects)])
    rounding = 1e-9 * max(map(abs, actual), default=0.0)
    return [effect for effect in effects if effect.size > SLIGHT * scale + rounding]


def drivers(effects: Sequence[Effect], units: Units) -> str:
    first, *others = [title(effect) for effect in effects[:3]]
    where = "Across tasks" if effects[0].between_tasks else "Within a task"
    then = f", then {listed(others)}" if others else ""
    return f"{where}, {units.subject} moves most with {first}{then}."


def summary(effect: Effect, units: Units) -> str:
    """What the average task does."""
    means = np.array([change.mean for change in effect.changes])
    top, bottom, apart = int(means.argmax()), int(means.argmin()), units.amount(np.ptp(means))
    if effect.labels:
        high, low = (level(effect.labels[place]) for place in (top, bottom))
        return f"{high} is {apart} above {low}."
    if effect.slope and _is_straight(effect.values, means):
        step = 10.0 ** math.floor(math.log10((effect.values[-1] - effect.values[0]) / 2))
        mean, low, high = (units.change(step * slope) for slope in effect.slope)
        varies = f" From task to task, {low} to {high}." * (low != high)
        return f"{mean} for each {step:,.12g} more.{varies}"
    high, low = (_where(effect, effect.values[place]) for place in (top, bottom))
    return f"Highest around {high}, and {apart} lower around {low}."


def variation(effect: Effect) -> str:
    """How much tasks differ in an effect, beside its own size."""
    if effect.between_tasks:
        return "is unknown: a task has one value"
    mean, low, high = np.array(effect.changes).T
    # Four fifths of a normal distribution span 2.56 standard deviations.
    spread, size = np.linalg.norm(high - low) / 2.56, np.linalg.norm(mean)
    if spread <= size / 4:
        return "is much the same"
    return "varies somewhat" if spread < size else "varies a lot"


def order_of_levels(effect: Effect) -> list[int]:
    """Labels go from the highest to the lowest. Weekdays and numbers keep their own order."""
    places = list(range(len(effect.labels)))
    return sorted(places, key=lambda place: -effect.changes[place].mean * (effect.kind == "level"))


def task_title(model: ModelVersion, task: str) -> str:
    """As "store 7", whether the id is "7" or "store 7"."""
    return task if task.casefold().startswith(model.task.casefold()) else f"{model.task} {task}"


def level(label: str) -> str:
    return f"“{label}”" if label else "an empty cell"


def _is_straight(values: Sequence[float], changes: np.ndarray) -> bool:
    return not np.ptp(changes) or bool(np.corrcoef(values, changes)[0, 1] ** 2 > STRAIGHT)


def _where(effect: Effect, value: float) -> str:
    if effect.kind == "date":
        return f"{moment(value).day} {moment(value):%b %Y}"
    return f"{value:02.0f}:00" if effect.kind == "hour" else number(value, 4)


def number(value: float, digits: int) -> str:
    """A feature's value, with no separator, since it may be a year."""
    return f"{value:z.0f}" if 10**digits <= abs(value) < 1e15 else f"{round(value, 12):z.{digits}g}"


def place(value: float, model: ModelVersion) -> str:
    """A row's time, or its number."""
    is_date = any(feature.date for feature in model.features if feature.name == model.time)
    return date_text(value) if is_date else number(value, 8)


def lean(task: TaskFit, units: Units) -> str:
    """Whether a task's errors point one way."""
    errors = np.array([row.predicted - row.actual for row in task.rows])
    if errors.max() ** 2 + errors.min() ** 2 > 0.6 * errors @ errors and len(errors) >= 10:
        return "One or two rows are far off"
    if abs(bias := errors.mean()) < task.error / 2:
        return "Errors go both ways"
    return f"Too {'high' if bias > 0 else 'low'} by {units.amount(abs(bias))} on average"


def backtest_verdict(lines: Sequence[Horizon]) -> str:
    """The model beside the better naive forecast, each by its mean WAPE over all horizons."""
    sizes = [line.n_rows for line in lines]
    wape = {
        name: float(np.average([line.wape[name] for line in lines], weights=sizes))
        for name in FORECASTERS
        if all(name in line.wape for line in lines)
    }
    ours, rival = wape.pop("model"), min(wape, key=wape.__getitem__)
    verdict = "Repeating" if ours <= wape[rival] else "That is worse than repeating"
    return (
        f"Up to {count(lines[-1].ahead, 'step')} ahead, forecasts were off by {ours:.1%}. "
        f"{verdict} the {FORECASTERS[rival]}{', which' * (ours > wape[rival])} "
        f"was off by {wape[rival]:.1%}."
    )


def why_no_backtest(model: ModelVersion) -> str:
    if Units(model).is_probability or model.trials:
        return "A target of yes and no, or of successes, gets none."
    if any(feature.role for feature in model.features) or model.params.get("monotone"):
        return "A model with groups, a weight, an exposure or `monotone` gets none."
    return "A new fit with the method `flexible` makes one, if the histories are long enough."


def largest_misses(task: TaskFit) -> list[tuple[Row, dict[str, str]]]:
    """Each with the cells that find it in the table, if the version has stored them."""
    rows = [(row, task.misses.get(index, {})) for index, row in enumerate(task.rows)]
    return sorted(rows, key=lambda pair: -abs(pair[0].actual - pair[0].predicted))[:5]


def worth(part: Part) -> str:
    """Whether a part of the model was kept, and what it did to the held-out error."""
    change = f"{abs(part.gain):.1%} {'less' if part.gain > 0 else 'more'}"
    verdict = "kept" if part.used else "not kept"
    return f"{verdict}: {change if abs(part.gain) >= 5e-4 else 'no change'}"


def left_out(model: ModelVersion, of_upload: Sequence[Notice]) -> str:
    """One account of the rows that the upload and the fit left out."""
    upload = "" if of_upload else "The upload kept every row and column."
    if any(notice.code == "outlying_rows" for notice in model.warnings):
        return f"{upload} The warning at the top says what the fit did with outlying rows."
    return upload


def kind(feature: Feature) -> str:
    gaps = ", with gaps" * feature.has_gaps
    if feature.role == "group":
        return "a group"
    if feature.role:
        return f"numbers: the {feature.role}"
    if feature.date:
        return f"dates{_DATE_FORMATS.get(feature.date.format, '')}{gaps}"
    return count(len(feature.levels), "label") if feature.levels else f"numbers{gaps}"


def target_kind(model: ModelVersion) -> str:
    found = model.diagnostics
    if found.family == "binomial":
        return f"a number of successes out of {model.trials}"
    if found.family != "number":
        return "yes or no; predictions are chances" if found.family == "binary" else "a count"
    return {
        "log": "a number that features change by percentages, so it is fitted by its logarithm",
        "sqrt": "a number that scatters more where it is large, so it is fitted by its square root",
    }.get(found.link, "a number, fitted as it is")


def as_before(model: ModelVersion) -> str:
    """The query that starts a form from the request which made this version."""
    return urlencode({"like": f"{model.name}@{model.version}"})


def of_typed_cell(refusal: ServiceError, rows: Mapping[str, Mapping[str, str]]) -> str:
    """Names the cell at fault. `rows` are those that were sent, under their names in the form."""
    fault = next((fault for fault in refusal.errors if fault.row and fault.column), None)
    if not (fault and fault.row and fault.column):
        return refusal.detail
    (where, cells), column = list(rows.items())[fault.row - 1], show(fault.column)
    if not cells.get(fault.column, "").strip():
        return f"In {where}, {column} is empty, and needs a value."
    return f"In {where}, column {column}: {fault.message}."
