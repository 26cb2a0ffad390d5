"""Separating a table's data from its layout: titles, units, repeated headers and totals."""

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from fewfit import Notice
from fewfit.features.moments import read_moment
from fewfit.features.spelling import count, fold, plain_number, show, show_all, tidy
from fewfit.pipeline.wide import TOTAL, evident_periods, says_total
from fewfit_service.reading.cells import read_numbers, trimmed
from fewfit_service.reading.gap_codes import without_codes
from fewfit_service.reading.roles import Roles
from fewfit_service.reading.source import ROW, Part, Source, simplified

HEAD_ROWS = 200  # searched for the header
# Up to UNIT_ROWS rows under the header may hold units. They are compared with the next BODY_ROWS.
UNIT_ROWS, BODY_ROWS = 3, 50
# A mistyped number or a bound, such as 1O.5 or <5, rather than a unit such as 1000 t or 1/s.
_NEARLY_A_NUMBER = re.compile(r"[<>≤≥~+-]*[0-9][^ /]*")
# The label of a total is in one of a row's first _LABEL_COLUMNS columns of text.
_LABEL_COLUMNS = 8
_HAS_TOTAL = f"(?i){TOTAL}"
_TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)

TextRows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Cleaning:
    """Prepares a part's batches for parsing: simplifies their types, and empties the gap `codes`.

    A training table, which has `roles`, also loses its repeated headers and a final total.
    """

    names: Sequence[str]
    codes: Mapping[str, Sequence[str]]
    roles: Roles | None = None

    def __call__(self, part: Part, notices: list[Notice] | None = None) -> Iterator[pl.DataFrame]:
        rows: Iterable[pl.DataFrame] = map(simplified, part.batches)
        if self.roles and not self.roles.wide:  # a wide sheet has lost them already
            notices = [] if notices is None else notices
            rows = without_headers_and_totals(rows, self.names, self.roles, notices, part.is_last)
        return (without_codes(batch, self.codes) for batch in rows)


def used_width(row: Sequence[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    width = len(row)
    while width and not tidy(row[width - 1]):
        width -= 1
    return width


def named_header(rows: TextRows, expected: Sequence[str]) -> int | None:
    """The first row with the most of the expected names.

    One name alone may be there by chance, unless periods follow it, as in a wide sheet.
    """
    wanted = set(map(fold, expected))
    found = [len(wanted.intersection(map(fold, set(row)))) for row in rows]
    most = max(found, default=0)
    if most == 1:
        return found.index(1) if evident_periods(rows[found.index(1)]) else None
    return found.index(most) if most else None


def find_header(rows: TextRows, expected: Sequence[str]) -> int | None:
    """The header's index: by its names, or else the first row that is about as full as most."""
    named = named_header(rows, expected)
    if named is not None:
        return named
    widths = Counter(filter(None, map(used_width, rows)))
    if not widths:
        return None
    usual = max(widths, key=lambda width: (widths[width], width))
    filled = [sum(1 for cell in row if tidy(cell)) for row in rows]
    enough = min(usual // 2 + 1, max(filled))
    wanted = set(map(fold, expected))
    return next(
        index
        for index, row in enumerate(rows)
        if filled[index] >= enough or (used_width(row) >= usual and fold(row[usual - 1]) in wanted)
    )


def skipped_titles(titles: TextRows, header_row: int) -> list[Notice]:
    texts = [text for row in titles if (text := " ".join(filter(None, map(tidy, row))))]
    if not texts:
        return []
    message = (
        f"Row {header_row} was taken as the header. Skipped {count(len(texts), 'title row')} "
        f"above it, from {show(texts[0])}."
    )
    return [Notice("title_rows", message)]


def without_headers_and_totals(
    batches: Iterable[pl.DataFrame],
    names: Sequence[str],
    roles: Roles,
    notices: list[Notice],
    ends_table: bool,
) -> Iterator[pl.DataFrame]:
    """The batches less repeated headers and a final total. `notices` is complete at the end."""
    headers: list[int] = []
    last = None
    for batch in batches:
        if batch.schema[str(roles.target)] == batch.schema[str(roles.task)] == pl.String:
            is_header = pl.all_horizontal(
                trimmed(pl.col(str(place))).eq_missing(names[place])
                for place in (roles.task, roles.target)
            )
            if rows := batch.select(pl.col(ROW).filter(is_header)).to_series().to_list():
                headers += rows
                batch = batch.filter(~is_header)
        if batch.height:
            if last is not None:
                yield last
            last = batch
    if headers:
        message = f"Left out {count(len(headers), 'repeat')} of the header: row "
        notices.append(Notice("repeated_header", f"{message}{show_all(headers, 5)}."))
    if last is not None:
        if ends_table and (label := total_label(last, str(roles.task))):
            notices.append(_total_row(last[ROW][-1], label))
            last = last.head(-1)
        yield last


def total_label(batch: pl.DataFrame, task: str) -> str | None:
    """The word that marks the last row as a total, unless that row belongs to a real task."""
    row = batch.drop(ROW).row(-1, named=True)
    if row[task] in (None, ""):
        label = next((cell for cell in row.values() if cell not in (None, "")), None)
    elif isinstance(row[task], str) and (batch[task] == row[task]).sum() == 1:
        label = row[task]
    else:
        return None
    return label if isinstance(label, str) and says_total(label) else None


def are_totals(batch: pl.DataFrame, ids: Sequence[str]) -> pl.Series:
    """Which rows say `Total` in a part of their id or, if they have none, in their first text.

    `North Total` counts only right below `North`, where a spreadsheet puts its subtotal.
    """
    texts = [column for column, dtype in batch.schema.items() if dtype in _TEXT_TYPES]
    cells = (
        batch.select(pl.col(*{*texts[:_LABEL_COLUMNS], *ids}).cast(pl.String)) if texts else None
    )
    if cells is None or not any(cells.select(pl.all().str.contains(_HAS_TOTAL).any()).row(0)):
        return pl.repeat(False, batch.height, eager=True)

    def cell(column: str) -> pl.Expr:
        return trimmed(pl.col(column)).replace("", None)

    def is_total(label: pl.Expr) -> pl.Expr:
        rest = label.str.replace(f"(?i)(?:^| )(?:{TOTAL}):?$", "")
        is_subtotal = (rest != label) & (rest == label.forward_fill().shift())
        return ((rest == "") | is_subtotal).fill_null(value=False)

    first = is_total(pl.coalesce(map(cell, texts[:_LABEL_COLUMNS])))
    if not ids:
        return cells.select(first).to_series()
    in_id = pl.any_horizontal(is_total(cell(column)) for column in ids)
    lacks_id = pl.all_horizontal(cell(column).is_null() for column in ids)
    return cells.select(in_id | (lacks_id & first)).to_series()


def without_last_total(source: Source, task: str) -> Source:
    """The source less a final total. It takes a pass to find, so training does that on its way."""
    last = next(iter(deque((batch for batch in source.batches() if batch.height), 1)), None)
    if last is None or last.height < 2 or not (label := total_label(last, task)):
        return source
    row = last[ROW][-1]

    def batches() -> Iterator[pl.DataFrame]:
        return (batch.filter(pl.col(ROW) != row) for batch in source.batches())

    return replace(source, batches=batches, warnings=[*source.warnings, _total_row(row, label)])


def _total_row(row: int, label: str) -> Notice:
    return Notice("total_row", f"Left out the last row, {row}: {show(label)} looks like a total.")


def without_units(source: Source, ids: Sequence[str]) -> Source:
    """The source less any rows of units under its header, such as `kg` above a column of numbers.

    Such a row has no number and no date, and is not one of a task's several rows.
    """
    first = next((batch for batch in source.batches() if batch.height), None)
    if first is None:
        return source
    texts = [c for c, dtype in first.schema.items() if dtype == pl.String]
    cells_of_first = (cell for cell in first.drop(ROW).row(0) if cell is not None)
    if not texts or not all(isinstance(c, str) and not plain_number(c) for c in cells_of_first):
        return source
    head = first.head(UNIT_ROWS + BODY_ROWS)
    cells = read_numbers(head.lazy().unpivot(texts, index=ROW, value_name="cell")).collect()
    is_number = pl.col(".").is_not_null() | pl.col(",").is_not_null()
    is_number &= ~pl.col("text").str.contains(r"^[^0-9.,]*000$")  # $000 stands for thousands
    cells = cells.filter(~pl.col("blank")).select(ROW, "variable", "text", number=is_number)
    start = cells.filter("number")[ROW].min()
    if start is None or not 0 < (above := head.filter(pl.col(ROW) < start)).height <= UNIT_ROWS:
        return source
    units, body = cells.filter(pl.col(ROW) < start), cells.filter(pl.col(ROW) >= start)
    numeric = body.group_by("variable").agg(pl.col("number").mean() > 0.9).filter("number")
    words = units.join(numeric, "variable", "semi", maintain_order="left")
    rest = first.slice(above.height)
    is_data = (
        any(read_moment(text, "dmy") or read_moment(text, "mdy") for text in units["text"])
        or any(above[c].is_in(rest[c].drop_nulls().implode()).any() for c in ids)
        or words[ROW].n_unique() < above.height
        or all(map(_NEARLY_A_NUMBER.fullmatch, words["text"]))
    )
    if is_data:
        return source
    message = (
        f"Skipped row {show_all(above[ROW].to_list())}, which has no number and seems to give the "
        f"columns' units: {show_all(words['text'].unique(maintain_order=True).to_list(), 5)}."
    )

    def batches() -> Iterator[pl.DataFrame]:
        for batch in source.batches():
            is_first = batch.height and batch.item(0, ROW) < start
            yield batch.filter(pl.col(ROW) >= start) if is_first else batch

    warnings = [*source.warnings, Notice("units_row", message)]
    return replace(source, batches=batches, warnings=warnings)
