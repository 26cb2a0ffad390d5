"""A file to a training table: survey its columns, plan how to read each, then convert them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Self

import polars as pl

from fewfit import Notice
from fewfit.features import Dates
from fewfit.features.cells import FEW
from fewfit.features.date_formats import DateSurvey, check_format
from fewfit.features.spelling import make_unique, show, show_all
from fewfit.pipeline.panel import check_absent, header_timeline
from fewfit.pipeline.target import is_obvious, order_answers
from fewfit_service.reading import suspicions
from fewfit_service.reading.cells import Notation
from fewfit_service.reading.cleaning import Cleaning, without_units
from fewfit_service.reading.convert import MAX_NAMED, Converter
from fewfit_service.reading.formats import open_source
from fewfit_service.reading.gap_codes import codes_by_column, in_plain
from fewfit_service.reading.kinds import choose_features, choose_marks, holds_dates, may_hold_dates
from fewfit_service.reading.periods import Times, Zeros, as_panel
from fewfit_service.reading.roles import (
    DEFAULT_TARGET,
    JOINER,
    Roles,
    assign_roles,
    find_task,
    read_ids,
    task_names,
)
from fewfit_service.reading.source import (
    Part,
    RawFile,
    Source,
    check_features,
    check_scalar,
    is_unnamed,
    no_rows,
    refusing_input,
    simplified,
    too_many_columns,
)
from fewfit_service.reading.survey import Scan, Tally, survey
from fewfit_service.reading.wide import long_table
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.reading import Absent, Feature, Missing, ReadOptions, TableRoles


@dataclass(frozen=True)
class Table:
    """A file's usable rows, in its order.

    `frame` has the task (String), the features and the target (finite Float64), under the names
    that the file gave them. A feature is finite Float64, a Datetime without a zone, or String
    holding one of its levels. Only an optional feature has nulls.
    """

    frame: pl.DataFrame
    task: str
    target: str
    features: list[Feature]
    warnings: list[Notice]
    roles: TableRoles = field(default_factory=TableRoles)
    options: ReadOptions | None = None


@refusing_input()
def read_table(path: Path, options: ReadOptions, settings: Settings, scratch: Path) -> Table:
    """Read a file of any format. This blocks; `scratch` is a folder for temporary files."""
    expected = task_names(options.task)
    if not options.wide:
        expected += [options.target] if options.target else DEFAULT_TARGET
    raw = RawFile(path, options, expected, settings, scratch, path.stat().st_size)
    source = open_source(raw)
    tasks = find_task(options.task, source.names, wide=options.wide)
    source = without_units(source, list(map(str, tasks)))
    plan, source = plan_table(source, raw, options, warnings := list[Notice]())

    converter = plan.converter()
    batches = plan.clean(Part(source.batches()))
    frame = pl.concat([converter.convert(batch) for batch in batches], rechunk=False)
    marked = converter.with_dropped(frame)
    lost = marked.to_series().slice(frame.height).unique(maintain_order=True)
    if len(lost):
        lost = lost.filter(~lost.is_in(frame[lost.name].unique().implode()))
    warnings += converter.dropped(lost.head(MAX_NAMED).to_list(), len(lost))
    layout = Layout.of(plan, converter, warnings)
    warnings += suspect(plan, frame, plan.clean(Part(source.batches())))
    warnings += plan.panel_warnings(marked)
    if plan.absent == "zero":
        zeros = plan.zeros(plan.times(marked))
        frame, n_added = zeros.filled(marked, raw)
        warnings += zeros.notices(n_added, layout.features)
    features = list(layout.features.values())
    return Table(
        layout.name(frame), layout.task, layout.target, features, warnings, layout.about, options
    )


@dataclass(frozen=True)
class Plan:
    """How to read a training table. It holds no rows and no file, so it can be sent to Dask.

    Attributes:
        features: By their keys in a batch, and as yet without their levels, gaps and cycles.
        tallies: What the survey found in each column.
        n_rows: How many rows it saw.
        dated: The columns that hold dates, whether or not they are features.
        periods: The header's periods, if the file is a wide sheet.
    """

    raw: RawFile
    roles: Roles
    clean: Cleaning
    features: Mapping[str, Feature]
    notation: Notation
    missing: Missing
    tallies: Mapping[str, Tally]
    n_rows: int
    dated: list[str]
    absent: Absent
    periods: Sequence[str]

    def converter(self) -> Converter:
        names = self.clean.names
        return Converter(self.raw, names, self.roles, self.features, self.notation, self.missing)

    def times(self, marked: pl.DataFrame) -> Times:
        return Times.of(marked, str(self.roles.time), str(self.roles.target), list(self.features))

    def zeros(self, times: Times) -> Zeros:
        time = self.features[times.time]
        return Zeros.of(times, str(self.roles.target), time, header_timeline(self.periods, time))

    def panel_warnings(self, marked: pl.DataFrame) -> list[Notice]:
        """About the periods of some whole tasks, as `Converter.with_dropped` gives their rows."""
        if self.roles.time is None:
            return []
        time, target = str(self.roles.time), self.roles.target
        panel = replace(as_panel(marked, time, str(target)), wide=self.roles.wide)
        found = panel.warnings(self.features[time], self.clean.names[target])
        return [n for n in found if self.absent != "zero" or n.code != "absent_periods"]


def plan_table(
    source: Source, raw: RawFile, options: ReadOptions, warnings: list[Notice]
) -> tuple[Plan, Source]:
    """Survey the table and decide. Each guess, and each column left out, adds to `warnings`.

    Also gives the source that the plan reads, which is a long one if the file is wide.
    """
    if options.wide:
        source, options = long_table(source, raw, options)
    check_absent(options.absent, options.time)
    warnings += source.warnings
    names = source.names
    roles = assign_roles(names, options)
    target, read = str(roles.target), [*roles.candidates, *roles.carried.values(), roles.target]
    all_codes = codes_by_column(options, source)
    codes = {
        str(place): all_codes[str(place)]
        for place in (*read, *set(roles.groups) - set(roles.tasks))
    }
    scan = Scan(source, Cleaning(names, codes, roles))

    _check_width(source, roles, raw)
    n_rows, tallies = scan.tallies(read, raw, warnings)
    if not n_rows:
        raise no_rows(names)
    _check_roles(source, roles, tallies[target])
    dates, numbered = _find_times(scan, roles, tallies, options)
    answers = _find_answers(scan, roles, tallies[target], options, warnings)
    features = choose_features(source, roles, tallies, dates, numbered, raw.settings, warnings)
    features |= _groups(source, roles, warnings)
    features |= {str(p): Feature.carrying(names[p], role) for role, p in roles.carried.items()}
    numeric = [
        c for c, f in features.items() if f.type == "numeric" and not (f.date or f.numbered_like)
    ]
    marks, notices = choose_marks(
        numeric + [target] * (not answers), tallies, source, options.decimal
    )
    warnings += notices
    codes = in_plain(codes, marks)
    for column, feature in features.items():
        if feature.role in (None, "group"):  # a task's column has no codes
            feature.optional, feature.na_values = options.missing == "keep", codes.get(column, [])
    used_dates = {column: feature.date for column, feature in features.items() if feature.date}
    notation = Notation(marks, used_dates, numbered, {target: answers} if answers else {}, codes)
    dated = [str(p) for p in roles.candidates if str(p) in dates or holds_dates(tallies[str(p)])]
    plan = Plan(
        *(raw, roles, scan.clean, features, notation, options.missing, tallies, n_rows, dated),
        absent=options.absent,
        periods=source.periods,
    )
    return plan, source


def _groups(source: Source, roles: Roles, warnings: list[Notice]) -> dict[str, Feature]:
    features = {}
    for place in roles.groups:
        name = source.names[place]
        check_scalar(source, place)
        if roles.tasks == [place]:
            message = (
                f"The column {show(name)} is the task, so it has its effects without `groups`."
            )
            warnings.append(Notice("group_is_task", message))
            continue
        features[roles.key_of_group(place)] = Feature(
            name=name, type="categorical", role="group", exact=place in roles.exact
        )
    return features


def _check_width(source: Source, roles: Roles, raw: RawFile) -> None:
    """Refuse too many columns of numbers on the first rows, without reading the rest."""
    if len(roles.candidates) > raw.settings.max_columns:
        first = map(simplified, islice(source.batches(), 1))
        named = [place for place in roles.candidates if not is_unnamed(source.names[place])]
        tallies = survey(first, named, source, raw)[1].values()
        width = sum(1 for tally in tallies if tally.numbers and not tally.dates)
        if width > raw.settings.max_columns:
            raise too_many_columns(f"The table has {width:,} columns of numbers", raw.settings)


def _check_roles(source: Source, roles: Roles, target: Tally) -> None:
    for place in (*roles.tasks, roles.target, *roles.carried.values()):
        check_scalar(source, place)
    if not target.filled:
        detail = f"The target {show(source.names[roles.target])} is empty throughout. Set `target`."
        raise ServiceError(422, "empty_column", detail)


def _find_times(
    scan: Scan,
    roles: Roles,
    tallies: Mapping[str, Tally],
    options: ReadOptions,
) -> tuple[dict[str, Dates], dict[str, str]]:
    """The columns of dates, and of numbered periods. Finding them takes a pass of its own."""
    format, surveys = check_format(options.date_format), {}
    for place in roles.candidates:
        name, tally, is_time = scan.source.names[place], tallies[str(place)], place == roles.time
        is_wanted = is_time or (options.dates and place not in roles.categorical)
        if is_wanted and not tally.nested and (is_time or may_hold_dates(name, tally, format)):
            surveys[str(place)] = DateSurvey(name, format, expected=is_time)
    dates, time = scan.dates(surveys), str(roles.time)
    example = surveys[time].numbered_like() if time in surveys and time not in dates else None
    return dates, {time: example} if example else {}


def _find_answers(
    scan: Scan,
    roles: Roles,
    tally: Tally,
    options: ReadOptions,
    warnings: list[Notice],
) -> list[str] | None:
    """The target's words for 0 and for 1, if it is two words."""
    name, answers = scan.source.names[roles.target], None
    if tally.words and len(tally.word_hashes) + tally.distinct_numbers <= FEW:
        words = list(dict.fromkeys(map(str.strip, scan.distinct(str(roles.target)))))
        answers = order_answers(words, options.positive, name)
        # Beside numbers, a lone word is a typo or a code unless it plainly says yes or no.
        if answers and tally.numbers and not is_obvious(answers) and not options.positive:
            answers = None
        if not (answers or tally.numbers):
            detail = (
                f"The target {show(name)} holds {show_all(words, 10)}. It must hold numbers, or "
                "two words such as yes and no. Set `target`, or name gaps in `na_values`."
            )
            raise ServiceError(422, "invalid_value", detail)
    if options.positive and not answers:
        detail = f"`positive` is for a target of two words, which {show(name)} is not."
        raise ServiceError(422, "invalid_option", detail)
    if answers and not (options.positive or is_obvious(answers)):
        message = (
            f"In the target {show(name)}, {show(answers[1])} counts as 1 and {show(answers[0])} "
            f"as 0. Set `positive={answers[0]}` for the reverse."
        )
        warnings.append(Notice("positive_guessed", message, (name,), (f"positive={answers[0]}",)))
    return answers


@dataclass(frozen=True)
class Layout:
    """A table's final columns, with their levels and gaps, after all its rows are converted."""

    task: str
    target: str
    features: Mapping[str, Feature]
    about: TableRoles
    _roles: Roles
    _respellings: Mapping[str, Mapping[str, str]]

    @classmethod
    def of(cls, plan: Plan, converter: Converter, warnings: list[Notice]) -> Self:
        names, roles, features = plan.clean.names, plan.roles, converter.finish(warnings)
        check_features(list(features.values()), plan.raw.settings)
        target, answers = names[roles.target], plan.notation.answers.get(str(roles.target))
        taken = [*(feature.name for feature in features.values()), target]
        (task,) = make_unique([JOINER.join(names[place] for place in roles.tasks)], taken)
        about = TableRoles(
            time=None if roles.time is None else names[roles.time],
            groups=[feature.name for feature in features.values() if feature.role == "group"],
            **{role: names[place] for role, place in roles.carried.items()},
            negative=answers[0] if answers else None,
            positive=answers[1] if answers else None,
            target_na_values=list(plan.notation.codes[str(roles.target)]),
            wide=roles.wide,
            absent=plan.absent,
        )
        return cls(task, target, features, about, roles, converter.respellings())

    def name(self, converted: pl.DataFrame) -> pl.DataFrame:
        """Converted rows as the `frame` of a `Table`."""
        columns = [converted[str(self._roles.task)].alias(self.task)]
        for column, feature in self.features.items():
            cells, usual = converted[column].alias(feature.name), self._respellings.get(column)
            columns.append(cells.replace_strict(usual, return_dtype=pl.String) if usual else cells)
        return pl.DataFrame([*columns, converted[str(self._roles.target)].alias(self.target)])


def suspect(plan: Plan, converted: pl.DataFrame, batches: Iterator[pl.DataFrame]) -> list[Notice]:
    """The `suspicions` about some converted rows. `batches` are the table's, from its start."""
    names, roles = plan.clean.names, plan.roles
    distinct_ids = converted[str(roles.task)].unique(maintain_order=True)
    keys = [*plan.features, str(roles.target)]
    columns = {int(key): converted[key].alias(names[int(key)]) for key in keys}
    numbers = [c for c in columns.values() if c.dtype != pl.String and c.count()]
    asked = {*roles.asked_for, *roles.carried.values(), roles.target}
    unasked = [c for place, c in columns.items() if place not in asked]
    counters = [cells for cells in unasked if cells.dtype.is_float()]
    warnings = suspicions.missing_codes(numbers) + suspicions.similar_tasks(distinct_ids)
    warnings += suspicions.row_counters(counters, plan.n_rows, len(distinct_ids))
    plain = (converted[key].alias(f.name) for key, f in plan.features.items() if not f.role)
    labels = [cells for cells in plain if cells.dtype == pl.String]
    warnings += suspicions.look_like_groups(labels, converted[str(roles.task)])
    if plan.dated and roles.time is None:
        first = next(batches)
        first_ids = read_ids(first, list(map(str, roles.tasks)))[0]
        warnings += suspicions.looks_ordered(first, first_ids, plan.dated, names)
    return warnings
