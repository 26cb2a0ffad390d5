"""The second pass over a training file: cells to typed columns, a batch at a time."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from fewfit import Notice
from fewfit.carried import bad_targets, bad_values
from fewfit.features.cells import MAX_LEVEL
from fewfit.features.columns import read_values
from fewfit.features.encodings import count_hours, with_cycles
from fewfit.features.feature import Levels
from fewfit.features.spelling import count, fold, plain_number, show, show_all, tidy
from fewfit_service.reading.cells import Notation, spelled
from fewfit_service.reading.roles import ID_RULE, JOINER, Roles, id_parts, read_ids
from fewfit_service.reading.source import ROW, RawFile, memory_of, too_many_levels
from fewfit_service.wire.errors import MAX_FAULTS, Fault, ServiceError
from fewfit_service.wire.reading import Feature, Missing

MAX_NAMED = 10
MAX_GROUP_LEVELS = 200_000


def _breaks(rule: str, column: str, cell: object) -> str:
    return f"it is {'empty' if cell is None else show(cell)}, but {rule}"


@dataclass
class Converter:
    """Converts batches, and remembers what they held and the rows that it dropped."""

    raw: RawFile
    names: Sequence[str]
    roles: Roles
    features: Mapping[str, Feature]
    """By their keys in a batch."""
    notation: Notation
    missing: Missing

    _levels: dict[str, Levels] = field(default_factory=dict, init=False)
    _spellings: dict[str, Counter[str]] = field(default_factory=dict, init=False)
    _filled: Counter[str] = field(default_factory=Counter, init=False)
    _hours: dict[str, Counter[float]] = field(default_factory=dict, init=False)
    _gaps: Counter[str] = field(default_factory=Counter, init=False)
    _first_dropped: list[int] = field(default_factory=list, init=False)
    _marks_of_dropped: list[pl.DataFrame] = field(default_factory=list, init=False)
    _parts_by_id: dict[str, tuple[str, ...]] = field(default_factory=dict, init=False)
    _n_kept: int = field(default=0, init=False)
    _n_dropped: int = field(default=0, init=False)
    _size: int = field(default=0, init=False)

    def convert(self, batch: pl.DataFrame) -> pl.DataFrame:
        """The task, features and target of the rows that are kept."""
        if self.roles.task in self.roles.groups:
            key = self.roles.key_of_group(self.roles.task)
            batch = batch.with_columns(pl.col(str(self.roles.task)).alias(key))
        numbers = self.notation.read(batch)
        self._refuse(batch, numbers.select(pl.all().is_nan()), "invalid_value", self._bad_cell)
        self._check_carried(batch, numbers)
        ids = self._ids_by_run(batch) if self.roles.wide else self._ids(batch)
        typed = ids.to_frame().hstack(self.notation.typed(numbers))
        labelled = [column for column in self.features if column not in self.notation]
        if labelled:
            schema = batch.schema
            typed = typed.hstack(
                batch.select(spelled(c, schema[c]).fill_null("") for c in labelled)
            )
        typed = self._drop_incomplete(batch, typed)
        typed = typed.with_columns(self._labels(typed.get_column(column)) for column in labelled)
        self._count(typed)
        self._size += memory_of(typed)
        self.raw.check_room(self._size)
        return typed

    def merge(self, later: "Converter", rows_before: int) -> None:
        """Add the counts of a converter of later rows. Its row 1 follows `rows_before` rows."""
        for column, spellings in later._spellings.items():
            self._spellings.setdefault(column, Counter()).update(spellings)
            for spelling in spellings:
                self._adopt(column, spelling)
        for column, hours in later._hours.items():
            self._hours.setdefault(column, Counter()).update(hours)
        for parts in later._parts_by_id.values():
            self._claim_id(parts)
        self._filled.update(later._filled)
        self._gaps.update(later._gaps)
        first = [rows_before + row for row in later._first_dropped]
        self._first_dropped = (self._first_dropped + first)[:5]
        self._n_kept += later._n_kept
        self._n_dropped += later._n_dropped

    def finish(self, warnings: list[Notice]) -> dict[str, Feature]:
        """The features with their levels, gaps and cycles. Empty ones are left out."""
        finished = {}
        for column, feature in self.features.items():
            if feature.type == "categorical":
                finished[column] = self._finish_levels(column, feature, warnings)
            elif not self._filled[column]:
                message = f"The column {show(feature.name)} was left out: no kept row has a value."
                warnings.append(Notice("empty_column", message))
            else:
                date = feature.date and with_cycles(feature.date, self._hours[column])
                found = {"has_gaps": self._filled[column] < self._n_kept, "date": date}
                finished[column] = feature.model_copy(update=found)
        return finished

    def respellings(self) -> dict[str, dict[str, str]]:
        """Maps each spelling to its level's commonest, in the columns where that matters."""
        levels = {column: self._spellings_by_level(column) for column in self._spellings}
        return {
            column: {spelling: own[0] for own in groups for spelling in own}
            for column, groups in levels.items()
            if any(own[1:] for own in groups)
        }

    def with_dropped(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Converted rows, then the task and time of those dropped since the last call.

        The latter have no target. They tell which tasks were lost, and which periods are unknown.
        """
        marks, self._marks_of_dropped = self._marks_of_dropped, []
        return pl.concat([rows, *marks], how="diagonal", rechunk=False) if marks else rows

    def dropped(self, lost: Sequence[str], n_lost: int) -> list[Notice]:
        """The warnings about dropped rows. Raises if every row was dropped.

        `n_lost` tasks have no row left, and `lost` names them, or the first MAX_NAMED.
        """
        if not self._n_dropped:
            return []
        gaps = ", ".join(f"{n:,} in {show(self._name(c))}" for c, n in self._gaps.most_common(40))
        gaps += " and more in other columns" if len(self._gaps) > 40 else ""
        can_keep = not self._gaps.keys() <= self._needed
        remedies = ("missing=keep",) * can_keep
        if not self._n_kept:
            detail = f"Every row lacks a value: {gaps}."
            detail += " Set `missing=keep`, or leave sparse columns out with `ignore`." * can_keep
            raise ServiceError(422, "no_rows", detail, remedies=remedies)
        rows = show_all(self._first_dropped) + (", ..." if self._n_dropped > 5 else "")
        remedy = " Set `missing=keep` to keep rows that lack only features." * can_keep
        message = (
            f"Dropped {count(self._n_dropped, 'row')} of {self._n_dropped + self._n_kept:,} for a "
            f"missing or infinite value: {gaps} (row {rows})."
        )
        columns = tuple(map(self._name, self._gaps))
        notices = [Notice("rows_dropped", message + remedy, columns, remedies)]
        if n_lost:
            named = show_all(lost[:MAX_NAMED])
            named += f" and {n_lost - MAX_NAMED:,} more" * (n_lost > MAX_NAMED)
            message = (
                f"The dataset lacks {count(n_lost, 'task')} of the file, whose rows were all "
                f"dropped: {named}.{remedy or ' Fill in the values that they lack.'}"
            )
            notices.append(Notice("tasks_dropped", message, remedies=remedies))
        return notices

    @property
    def _needed(self) -> set[str]:
        """The columns without which a row is dropped even if gaps are kept."""
        roles = self.roles
        return {str(place) for place in (roles.task, roles.target, roles.time) if place is not None}

    def _name(self, column: str) -> str:
        if int(column) == self.roles.task:
            return JOINER.join(self.names[place] for place in self.roles.tasks)
        return self.names[int(column)]

    def _ids_by_run(self, batch: pl.DataFrame) -> pl.Series:
        """A row of a wide sheet has become many, but its id need be read only once."""
        rows = batch.get_column(ROW)
        return self._ids(batch.filter(rows.is_first_distinct())).gather(rows.rle_id())

    def _check_carried(self, batch: pl.DataFrame, numbers: pl.DataFrame) -> None:
        """Refuse a bad or missing weight, exposure or number of trials in a row with a target."""
        target = str(self.roles.target)
        for role, place in self.roles.carried.items():
            values, y = numbers[str(place)].to_numpy(), numbers[target].to_numpy()
            checks = {str(place): bad_values(role, values), target: bad_targets(role, values, y)}
            for column, (is_bad, rule) in checks.items():
                wrong = pl.DataFrame({column: is_bad & ~np.isnan(y)})
                source = f" ({show(self.names[place])})" * (column == target)
                self._refuse(batch, wrong, "invalid_value", partial(_breaks, rule + source))

    def _ids(self, batch: pl.DataFrame) -> pl.Series:
        columns = list(map(str, self.roles.tasks))
        ids, unfit = read_ids(batch, columns)
        self._refuse(
            batch, unfit.to_frame(), "invalid_task", lambda _, cell: f"{show(cell)}: {ID_RULE}"
        )
        if len(columns) == 1:
            return ids
        # Two tasks can get the same id only if one of its parts contains JOINER.
        crowded = batch.filter(ids.str.count_matches(JOINER, literal=True) >= len(columns))
        for parts in id_parts(crowded, columns).unique(maintain_order=True).rows():
            self._claim_id(parts)
        return ids

    def _claim_id(self, parts: tuple[str, ...]) -> None:
        other = self._parts_by_id.setdefault(JOINER.join(parts), parts)
        if other != parts:
            detail = (
                f"The tasks ({show_all(other)}) and ({show_all(parts)}) would both have the id "
                f"{show(JOINER.join(parts))}. Replace the {JOINER!r} in one of those values."
            )
            raise ServiceError(422, "invalid_task", detail)

    def _count(self, kept: pl.DataFrame) -> None:
        self._n_kept += kept.height
        self._filled.update({cells.name: len(cells) - cells.null_count() for cells in kept})
        for column in self.notation.dates if kept.height else ():
            feature = self.features[column]
            days = read_values(kept[column].to_frame(feature.name), feature)
            self._hours.setdefault(column, Counter()).update(count_hours(days[~np.isnan(days)]))

    def _drop_incomplete(self, batch: pl.DataFrame, typed: pl.DataFrame) -> pl.DataFrame:
        checked = typed.select(sorted(self._needed)) if self.missing == "keep" else typed
        gaps = {column: n for column, n in checked.null_count().row(0, named=True).items() if n}
        if not gaps:
            return typed
        empty = typed.select(pl.col(*gaps).is_null())
        if self.missing == "error":
            message = "the value is missing or infinite. Fill it in, or set `missing=drop`"
            self._refuse(batch, empty, "missing_value", lambda *_: message)
        incomplete = empty.select(pl.any_horizontal(pl.all())).to_series()
        rows = batch.get_column(ROW).filter(incomplete)
        self._gaps.update(gaps)
        self._n_dropped += len(rows)
        first = self._first_dropped + rows.unique(maintain_order=True).head(5).to_list()
        self._first_dropped = list(dict.fromkeys(first))[:5]
        where = [str(place) for place in (self.roles.task, self.roles.time) if place is not None]
        marks = typed.select(where).filter(incomplete).drop_nulls(where[0])
        self._marks_of_dropped.append(marks.unique(maintain_order=True))
        return typed.filter(~incomplete)

    def _labels(self, cells: pl.Series) -> pl.Series:
        """Each cell under the first spelling of its level."""
        distinct, labels = cells.unique(maintain_order=True), []
        spellings = self._spellings.setdefault(cells.name, Counter())
        for cell, n in zip(distinct, cells.unique_counts(), strict=True):
            labels.append(self._adopt(cells.name, cell))
            spellings[tidy(cell)] += n
        return cells.replace_strict(distinct, labels, return_dtype=pl.String)

    def _adopt(self, column: str, cell: str) -> str:
        feature = self.features[column]
        if column not in self._levels:
            self._levels[column] = Levels.of(feature)
        label = self._levels[column].adopt(cell)
        n_levels = len(self._levels[column].names)
        if feature.role and n_levels > MAX_GROUP_LEVELS:
            detail = f"The group {show(feature.name)} has over {MAX_GROUP_LEVELS:,} levels."
            raise ServiceError(422, "too_many_levels", f"{detail} Merge its rare levels.")
        if not feature.role and n_levels > self.raw.settings.max_levels:
            raise too_many_levels(feature.name, self.raw.settings)
        if len(label) > MAX_LEVEL:
            detail = (
                f"The column {show(feature.name)} holds a text of over {MAX_LEVEL:,} characters, "
                "which is too long for a level. Leave it out with `ignore`."
            )
            raise ServiceError(422, "invalid_value", detail)
        return label

    def _spellings_by_level(self, column: str) -> list[list[str]]:
        """Each level's spellings, the commonest first."""
        by_level: dict[str, list[str]] = {}
        for spelling, _ in self._spellings[column].most_common():
            by_level.setdefault(self._levels[column].adopt(spelling), []).append(spelling)
        return list(by_level.values())

    def _finish_levels(self, column: str, feature: Feature, warnings: list[Notice]) -> Feature:
        """Each level goes under its commonest spelling."""
        spellings = self._spellings_by_level(column)
        # 1 and 1.0 are one code beyond doubt.
        merged = [own for own in spellings if own[1:] and plain_number(own[0]) is None]
        if merged:
            groups = "; ".join(show_all(own, 5) for own in merged[:3])
            message = (
                f"In the column {show(feature.name)}, spellings that differ only by case or "
                f"punctuation count as one level: {groups}{'; ...' * (len(merged) > 3)}. "
                f"Set `exact={feature.name}` to keep them apart."
            )
            warnings.append(
                Notice("levels_merged", message, (feature.name,), (f"exact={feature.name}",))
            )
        if feature.role:  # a group's levels are too many to list, and any other is welcome too
            return feature
        levels = sorted((own[0] for own in spellings), key=fold)
        return feature.model_copy(update={"levels": levels})

    def _bad_cell(self, column: str, cell: object) -> str:
        message = f"{show(cell)} is not {self.notation.expected(column)}"
        message += self.notation.hint(column, cell)
        gap = "name it in `na_values` if it is a gap"
        if self.roles.wide and int(column) == self.roles.time:
            return f"{message}. Rename that column, or name it in `ignore`"
        if self.roles.wide and int(column) == self.roles.target:
            return f"{message}. Correct the cell, or {gap}"
        if int(column) in self.roles.carried.values():
            return f"{message}. Correct the cell"
        if int(column) == self.roles.target:
            return f"{message}. Correct the cell, {gap}, or set `target`"
        return (
            f"{message}. Correct the cell, {gap}, or name the column in `categorical` or `ignore`"
        )

    def _column_in_file(self, batch: pl.DataFrame, index: int, place: int) -> str:
        """In a wide sheet, a target's column is its period."""
        in_period = self.roles.wide and place in (self.roles.target, self.roles.time)
        return str(batch.item(index, str(self.roles.time))) if in_period else self.names[place]

    def _refuse(
        self,
        batch: pl.DataFrame,
        wrong: pl.DataFrame,
        code: str,
        explain: Callable[[str, object], str],
    ) -> None:
        """Raise a 422 that lists the first cells for which `wrong` is true, if there are any."""
        places = sorted(
            (index, int(column))
            for column, n in wrong.sum().row(0, named=True).items()
            if n
            for index in wrong.get_column(column).arg_true().head(MAX_FAULTS)
        )
        faults = [
            Fault(
                row=batch.item(index, ROW),
                column=self._column_in_file(batch, index, place),
                message=explain(str(place), batch.item(index, str(place))),
            )
            for index, place in places[:MAX_FAULTS]
        ]
        if faults:
            detail = f"Row {faults[0].row}, column {show(faults[0].column)}: {faults[0].message}."
            raise ServiceError(422, code, detail, faults)
