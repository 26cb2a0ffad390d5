"""Separating a table's data from its layout: titles, repeated headers, totals and gap codes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from fewfit import Notice
from fewfit.features.spelling import count, fold, plain_number, show, show_all, tidy
from fewfit_service.reading.cells import plain, trimmed
from fewfit_service.reading.roles import Roles, places_by_name
from fewfit_service.reading.source import ROW, Part, simplified

HEAD_ROWS = 200  # searched for the header
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe|gesamt|totale|totaal|итого|合计|合計")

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
        if self.roles:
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
    """The first row with the most of the expected names. One name alone may be there by chance."""
    wanted = set(map(fold, expected))
    found = [len(wanted.intersection(map(fold, set(row)))) for row in rows]
    most = max(found, default=0)
    return found.index(most) if most >= 2 else None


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
            message = f"Left out the last row, {last[ROW][-1]}: {show(label)} looks like a total."
            notices.append(Notice("total_row", message))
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
    return label if isinstance(label, str) and _TOTAL.fullmatch(fold(label)) else None


def codes_by_column(na_values: Sequence[str], names: Sequence[str]) -> dict[str, list[str]]:
    """Each column's gap codes, by its key. `99` applies to all, and `age:99` to `age` alone."""
    places = places_by_name(names)
    codes: dict[str, list[str]] = {str(place): [] for place in range(len(names))}
    for item in na_values:
        is_one = fold(item.rpartition(":")[0]) in places and "," not in item.rpartition(":")[2]
        for entry in [item] if is_one else item.split(","):
            name, _, code = entry.rpartition(":")
            if fold(name) in places:
                codes[str(places[fold(name)])].append(tidy(code))
            else:
                for own in codes.values():
                    own.append(tidy(entry))
    return {column: list(dict.fromkeys(filter(None, own))) for column, own in codes.items()}


def without_codes(batch: pl.DataFrame, codes: Mapping[str, Sequence[str]]) -> pl.DataFrame:
    """The batch with its gap codes as nulls. A number matches however it is spelled."""
    schema, emptied = batch.schema, []
    for column, own in codes.items():
        cells = pl.col(column)
        numbers = [number for number in map(plain_number, own) if number is not None]
        if own and schema[column] == pl.String:
            text = trimmed(cells).str.replace("−", "-", literal=True)
            is_code = text.str.to_lowercase().is_in([code.lower() for code in own])
            if numbers:
                # A comma before three digits may group thousands, so 1,000 is never the code 1.
                number = plain(text.str.replace(r",([0-9]{1,2}|[0-9]{4,})$", ".$1"))
                is_code |= number.is_in(numbers, nulls_equal=True)
        elif numbers and schema[column].is_numeric():
            is_code = plain(cells).is_in(numbers)
        else:
            continue
        emptied.append(pl.when(~is_code).then(cells).alias(column))
    return batch.with_columns(emptied) if emptied else batch
