"""CSV, with any separator.

polars parses the file a block at a time. It pads short rows in silence and stumbles on stray
quotes, so a block that is not perfectly regular goes to the slower `csv` module, which sees both.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import TextIO

import polars as pl

from fewfit.features.spelling import count, show, show_all
from fewfit_service.reading.cleaning import (
    HEAD_ROWS,
    TextRows,
    find_header,
    named_header,
    skipped_titles,
    used_width,
)
from fewfit_service.reading.formats.text import Text
from fewfit_service.reading.source import (
    BATCH_CELLS,
    ROW,
    RawFile,
    Source,
    batch_rows,
    check_width,
    column_names,
    no_rows,
    unreadable,
    without_blank_rows,
)
from fewfit_service.wire.errors import Fault, ServiceError
from fewfit_service.wire.reading import Shape

BLOCK = 1 << 22
_MAX_LINE = 1 << 22
_HEAD = 1 << 18
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SPELLED_OUT = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


@dataclass(frozen=True)
class _Layout:
    text: Text
    delimiter: str
    header_row: int
    names: list[str]
    least: int
    """The cells that a row must have: up to the last column with a name."""
    takes_notes: bool
    """Whether a row may be a single cell, as a note under a wide sheet is."""
    keeps_blanks: bool
    ragged: dict[int, str] | None
    """Where ragged rows are noted, or None if they are refused."""


def open_delimited(raw: RawFile, text: Text) -> Source:
    with text.open() as file:
        head = file.read(_HEAD) + _read_line(file)
    hint = _SEP_LINE.match(head)
    if hint:
        head = head[hint.end() - 1 :]
    given = raw.dialect.delimiter or (hint[1] if hint else None)
    delimiter = _checked(given) if given else _find_delimiter(head, raw)
    rows = _first_rows(head, delimiter)
    check_width(max(map(used_width, rows), default=0), raw.settings)
    index = find_header(rows, raw.expected)
    if index is None:
        raise unreadable("A quote is never closed in the header.") if '"' in head else no_rows()
    header = list(rows[index])
    if _has_row_names(header, rows[index + 1 :]):
        header.insert(0, "")
    check_width(len(header), raw.settings)
    # Some programs on Windows end every line twice. Those blank lines are not rows.
    is_double_spaced = len(rows) > index + 3 and not any(rows[index + 1 :: 2])
    names, ragged = column_names(header), dict[int, str]()
    layout = _Layout(
        *(text, delimiter, index + 1, names, used_width(header)),
        takes_notes=isinstance(raw.dialect, Shape) and raw.dialect.wide,
        keeps_blanks=raw.keeps_rows and not is_double_spaced,
        ragged=ragged if raw.keeps_rows else None,
    )
    warnings = skipped_titles(rows[:index], index + 1)
    batches = partial(_batches, layout)
    return Source(
        names,
        batches,
        warnings,
        delimiter != ";",
        has_layout=True,
        ragged=ragged,
        delimiter=delimiter,
        encoding=text.encoding,
    )


def _checked(delimiter: str) -> str:
    delimiter = _SPELLED_OUT.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n\x00' or "\ud800" <= delimiter <= "\udfff":
        detail = f"`delimiter` is one character, or tab or space; not {show(delimiter)}."
        raise ServiceError(422, "invalid_option", detail)
    return delimiter


def _find_delimiter(head: str, raw: RawFile) -> str:
    """The delimiter that reveals the expected names, or else gives most rows the same width."""

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        rows = _first_rows(head, delimiter)
        check_width(used_width(rows[0]) if rows and delimiter != " " else 0, raw.settings)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        agreeing = max(widths.values(), default=0)
        # Many cells contain spaces, so a space is the delimiter only if the names show it.
        believable = delimiter != " "
        return named_header(rows, raw.expected) is not None, believable, agreeing

    present = [delimiter for delimiter in _DELIMITERS if delimiter in head]
    merits = {delimiter: merit(delimiter) for delimiter in present}
    best = max(merits, key=merits.__getitem__, default=",")
    return "," if best == " " and not merits[best][0] else best


def _first_rows(head: str, delimiter: str) -> TextRows:
    rows = []
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in islice(reader, HEAD_ROWS):
            rows.append(row)
    except csv.Error:
        pass  # reported, with its row, when all the rows are read
    return rows


def _has_row_names(header: list[str], body: TextRows) -> bool:
    """R's write.table starts each row with its number, and leaves that column out of the header."""
    rows = [row for row in body if row]
    return (
        len(rows) > 1
        and all(len(row) == len(header) + 1 and row[0].isdecimal() for row in rows)
        and any(row[-1].strip() for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def _read_line(file: TextIO) -> str:
    line = file.readline(_MAX_LINE)
    if len(line) == _MAX_LINE:
        detail = (
            f"A line is over {_MAX_LINE:,} characters long. The file has far more columns than "
            "FEWFIT_MAX_COLUMNS allows, or is not a table."
        )
        raise ServiceError(422, "too_many_columns", detail)
    return line


def _batches(layout: _Layout) -> Iterator[pl.DataFrame]:
    with layout.text.open() as file:
        lines = iter(lambda: _read_line(file), "")
        titles = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True)
        row = 1 + sum(1 for _ in islice(titles, layout.header_row))
        size = BLOCK // 4
        while block := file.read(size) + _read_line(file):
            is_last = len(block) < size
            if block.isspace() and (is_last or not layout.keeps_blanks):
                row += block.count("\n")
                continue
            if is_last:  # empty lines at the end are not rows
                block = block.rstrip("\n\x1a") + "\n"
            regular = _parse_regular(block, layout)
            if regular is not None:
                frames = iter([regular])
            else:
                frames = _parse_irregular(block, lines, layout, row)
            first = row
            for frame in frames:
                batch = frame.with_row_index(ROW, row)
                batch = batch if layout.keeps_blanks else without_blank_rows(batch)
                row += frame.height
                if batch.height:
                    yield batch
            # Memory goes by cells and not by characters, so short cells get shorter blocks.
            cell = len(block) / ((row - first) * len(layout.names))
            size = min(BLOCK, max(int(BATCH_CELLS * cell), BLOCK // 4))


def _schema(layout: _Layout) -> dict[str, type[pl.String]]:
    return {str(place): pl.String for place in range(len(layout.names))}


def _parse_regular(block: str, layout: _Layout) -> pl.DataFrame | None:
    """The block's rows, if each has exactly the header's cells and is quoted as RFC 4180 says."""
    delimiter, schema = layout.delimiter, _schema(layout)
    quoted, gaps = '"' in block, len(schema) - 1
    if delimiter == " " or not delimiter.isascii():
        return None
    if quoted and (block.count('"') % 2 or f'{delimiter} "' in block):
        return None
    delimiters = block.count(delimiter)
    if not quoted and delimiters != gaps * (block.count("\n") + (block[-1] != "\n")):
        return None
    # With a header of our own, polars cannot mistake a first cell for a compressed file's magic.
    data = f"{delimiter.join(schema)}\n{block}".encode()
    try:
        frame = pl.read_csv(data, separator=delimiter, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    if quoted:
        inside = frame.select(pl.all().str.count_matches(delimiter, literal=True).sum()).row(0)
        delimiters -= sum(inside)
    # polars refuses a long row, so if the total is right then no row is short.
    return frame if delimiters == gaps * frame.height else None


def _parse_irregular(
    block: str, more: Iterator[str], layout: _Layout, first_row: int
) -> Iterator[pl.DataFrame]:
    """The block's rows. If it ends inside a quoted cell, that row is finished from `more`."""
    width, rows = len(layout.names), []
    for row, cells in enumerate(_records(block, more, layout, first_row), first_row):
        if len(cells) != width:
            used = used_width(cells)
            is_note = layout.takes_notes and len(cells) == 1
            if used and not is_note and (used > width or len(cells) < layout.least):
                if layout.ragged is None:
                    raise _ragged(row, len(cells), layout)
                layout.ragged[row] = f"the row {_miscount(len(cells), layout)}"
                cells[width - 1 :] = [layout.delimiter.join(cells[width - 1 :])]
            cells = cells[:width] + [""] * (width - len(cells))
        rows.append(cells)
        if len(rows) == batch_rows(4 * width):
            yield _frame(rows, layout)
            rows = []
    if rows:
        yield _frame(rows, layout)


def _records(block: str, more: Iterator[str], layout: _Layout, row: int) -> Iterator[list[str]]:
    lines = io.StringIO(block)
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for line in chain(lines, more):
            taken.append(line)
            yield line

    reader = csv.reader(feed(), delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    while lines.tell() < len(block):
        taken.clear()
        try:
            yield next(reader)
        except csv.Error:
            # Text after a closing quote is harmless, so long as no quote runs into another row.
            if len(taken) > 1 or taken[0].count('"') % 2 or len(taken[0]) > csv.field_size_limit():
                detail = (
                    f"Row {row} opens a quote that is not closed, or holds a huge cell: the file "
                    f"is truncated or damaged. The columns are: {show_all(layout.names)}."
                )
                raise unreadable(detail, row) from None
            yield next(csv.reader(taken, delimiter=layout.delimiter, skipinitialspace=True))
        row += 1


def _frame(rows: list[list[str]], layout: _Layout) -> pl.DataFrame:
    frame = pl.DataFrame(rows, schema=_schema(layout), orient="row")
    return frame.select(pl.all().replace("", None))


def _miscount(n_cells: int, layout: _Layout) -> str:
    return f"has {count(n_cells, 'cell')} where the header has {layout.least}"


def _ragged(row: int, n_cells: int, layout: _Layout) -> ServiceError:
    message = _miscount(n_cells, layout)
    remedy = (
        "The file may be truncated: complete the row or remove it"
        if n_cells < layout.least
        else f"Put quotes around cells that hold {layout.delimiter!r}, or set `delimiter`"
    )
    detail = (
        f"The rows are ragged: row {row} {message}. {remedy}. "
        f"The columns are: {show_all(layout.names)}."
    )
    return ServiceError(422, "ragged_rows", detail, [Fault(row=row, message=message)])
