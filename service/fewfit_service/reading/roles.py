"""The role of each column (such as task, target or candidate feature), and each row's task id."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from fewfit.carried import ROLES, Carried, Role
from fewfit.features.spelling import BLANKS, EXACT, fold, show, show_all, spell
from fewfit.pipeline.wide import wide_hint
from fewfit_service.reading.cells import spelled, trimmed
from fewfit_service.reading.source import MAX_NAME
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.reading import ReadOptions

DEFAULT_TASK = ("task",)
DEFAULT_TARGET = ("target", "y")
JOINER = "/"  # between the parts of an id that several columns make up
_UNPRINTABLE = "[\x00-\x1f\x7f-\x9f\u2028\u2029]"
_NOT_IN_AN_ID = re.compile(_UNPRINTABLE + "|[\ud800-\udfff]")
ID_RULE = f"a task id is printable text of 1 to {MAX_NAME} characters, or an exact number"
# Options that cannot name the same column.
_CLASHES = {
    "task": ("target", "features", "ignore", "time"),
    "target": ("features", "categorical", "exact", "ignore", "time"),
    "features": ("ignore",),
    "groups": ("target", "time", "features", "ignore", *ROLES),
    "time": ("ignore", "categorical", "exact"),
} | {
    role: ("task", "target", "time", "features", "ignore", "categorical", "exact", *ROLES[:place])
    for place, role in enumerate(ROLES)
}


@dataclass(frozen=True)
class Roles:
    """The columns that have each role, by their positions in the file."""

    tasks: list[int]
    target: int
    time: int | None
    candidates: list[int]
    categorical: frozenset[int]
    exact: frozenset[int]
    asked_for: frozenset[int]
    unwanted: list[int]
    wide: bool
    carried: Mapping[Role, int]
    groups: list[int]

    @property
    def task(self) -> int:
        """The first of the columns that name a task."""
        return self.tasks[0]

    def key_of_group(self, place: int) -> str:
        """A group's key in converted rows. The tasks' ids have taken that of their first column."""
        return f"+{place}" if place == self.task else str(place)


def assign_roles(names: Sequence[str], options: ReadOptions) -> Roles:
    tasks = find_task(options.task, names)
    target = find_column("target", options.target, DEFAULT_TARGET, names)
    time = find_column("time", options.time, (), names) if options.time else None
    features = find_columns("features", options.features, names)
    groups = find_columns("groups", options.groups, names)
    given = {role: getattr(options, role) for role in ROLES if getattr(options, role)}
    carried = {role: find_column(role, name, (), names) for role, name in given.items()}
    places = {role: {carried[role]} if role in carried else set() for role in ROLES} | {
        "task": set(tasks),
        "target": {target},
        "time": set() if time is None else {time},
        "features": set(features),
        "groups": set(groups),
        "ignore": set(find_columns("ignore", options.ignore, names)),
        "categorical": set(find_columns("categorical", options.categorical, names)) - set(tasks),
        "exact": set(find_columns("exact", options.exact, names)) - set(tasks),
    }
    for first, others in _CLASHES.items():
        for second in others:
            if clash := places[first] & places[second]:
                name = show(names[min(clash)])
                detail = f"The column {name} is in both `{first}` and `{second}`."
                raise ServiceError(422, "invalid_option", detail)
    Carried(tuple(carried))  # refuses an exposure beside trials
    rest = [
        place
        for place in range(len(names))
        if place not in (*tasks, target, *groups, *carried.values())
    ]
    candidates = features or [place for place in rest if place not in places["ignore"]]
    candidates += places["time"] - set(candidates)
    categorical = places["categorical"] | places["exact"]
    return Roles(
        tasks=tasks,
        target=target,
        time=time,
        candidates=candidates,
        categorical=frozenset(categorical),
        exact=frozenset(find_columns("exact", options.exact, names)),
        asked_for=frozenset({*features, *categorical, *places["time"]}),
        unwanted=sorted(set(rest) - set(candidates)),
        wide=options.wide,
        carried=carried,
        groups=groups,
    )


def task_names(given: Sequence[str] | str | None) -> list[str]:
    """Every column name that the option `task` could mean, to help find the header."""
    items = [given] if isinstance(given, str) else given or ()
    return [name for item in items for name in {item, *re.split("[,/]", item)}] or [*DEFAULT_TASK]


def find_task(
    given: Sequence[str] | str | None, names: Sequence[str], *, wide: bool = False
) -> list[int]:
    """The columns that the option `task` names. `store/item` is two, as a dataset reports them.

    A refusal advises the option `wide` for a sheet of periods, unless it is set already.
    """
    found = []
    for item in ([given] if isinstance(given, str) and given else given) or DEFAULT_TASK:
        if not (places := split_names(item, places_by_name(names))):
            raise _not_found("task", show(item), names, wide=wide)
        found += places
    return list(dict.fromkeys(found))


def split_names(text: str, places: Mapping[str, int]) -> list[int]:
    """The columns that a text names, with `/` or `,` between them. Empty unless all are there."""
    if fold(text) in places:
        return [places[fold(text)]]
    for cut in re.finditer("[,/]", text):
        first = fold(text[: cut.start()])
        if first in places:
            rest = split_names(text[cut.end() :], {n: p for n, p in places.items() if n != first})
            if rest:
                return [places[first], *rest]
    return []


def places_by_name(names: Sequence[str]) -> dict[str, int]:
    return {fold(name): place for place, name in enumerate(names)}


def find_column(
    option: str, given: str | None, defaults: Sequence[str], names: Sequence[str]
) -> int:
    places = places_by_name(names)
    wanted = [given] if given else defaults
    for name in wanted:
        if fold(name) in places:
            return places[fold(name)]
    raise _not_found(option, " or ".join(map(show, wanted)), names)


def find_columns(option: str, given: Sequence[str], names: Sequence[str]) -> list[int]:
    """The places of the listed columns. A comma separates names, unless it is part of one."""
    places = places_by_name(names)
    found = []
    for item in given:
        for name in [item] if fold(item) in places else item.split(","):
            if fold(name) in places:
                found.append(places[fold(name)])
            elif name.strip():
                raise _not_found(option, show(name), names)
    return list(dict.fromkeys(found))


def _not_found(option: str, wanted: str, names: Sequence[str], wide: bool = False) -> ServiceError:
    hint = wide_hint(names) if option in ("task", "target", "time") else ""
    if hint and option != "task":
        detail = f"There is no column {wanted}.{hint} Or set `{option}` to one of the columns."
    else:
        choices = f"Set `{option}` from these columns: {show_all(names, 10 if hint else 40)}."
        detail = f"There is no column {wanted}. {choices}{'' if wide else hint}"
    return ServiceError(422, "missing_column", detail)


def task_id(value: str | int | float) -> str:
    """The one spelling of a task id, whether it came as text or as a number."""
    if isinstance(value, float) and not (math.isfinite(value) and abs(value) <= EXACT):
        detail = f"The task id {value} is not exact as a number. Send it as a string."
        raise ServiceError(422, "invalid_task", detail)
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        text = unicodedata.normalize("NFC", spell(value).strip(BLANKS))
        if 0 < len(text) <= MAX_NAME and not _NOT_IN_AN_ID.search(text):
            return text
    raise ServiceError(422, "invalid_task", f"{show(value)} is not a task id: {ID_RULE}.")


def task_ids(column: str, dtype: pl.DataType) -> pl.Expr:
    """`task_id` for a column of a batch, unchecked. An empty cell gives null."""
    return trimmed(spelled(column, dtype)).str.normalize("NFC").replace("", None)


def is_unfit_id(cells: pl.Series, ids: pl.Series) -> pl.Series:
    """`ids` are the `task_ids` of the cells."""
    if cells.dtype.is_float():
        return cells.fill_nan(None).abs() > EXACT
    return (ids.str.len_chars() > MAX_NAME) | ids.str.contains(_UNPRINTABLE)


def id_parts(batch: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
    schema = batch.schema
    return batch.select(task_ids(column, schema[column]) for column in columns)


def read_ids(batch: pl.DataFrame, columns: Sequence[str]) -> tuple[pl.Series, pl.Series]:
    """Each row's id, which is null if any part is empty; and whether it breaks `ID_RULE`.

    Both are named after the first column.
    """
    parts = id_parts(batch, columns)
    if len(columns) == 1:
        return parts.to_series(), is_unfit_id(batch[columns[0]], parts.to_series())
    ids = parts.select(pl.concat_str(pl.all(), separator=JOINER)).to_series().alias(columns[0])
    unfit = is_unfit_id(ids, ids)
    for column in columns:
        unfit |= is_unfit_id(batch[column], parts[column])
    return ids, unfit
