"""xlsx, read in the child process of `isolated`.

fastexcel gives the cells. Merged ranges and the newer error values come from the workbook's XML.
"""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from xml.etree import ElementTree

import fastexcel
import numpy as np
import polars as pl

from fewfit import Notice
from fewfit.arrays import Ints
from fewfit.features.spelling import fold, show, show_all
from fewfit_service.reading.cells import plain, spelled, with_mark
from fewfit_service.reading.cleaning import (
    HEAD_ROWS,
    TextRows,
    find_header,
    named_header,
    skipped_titles,
)
from fewfit_service.reading.source import (
    CELL_BYTES,
    ROW,
    RawFile,
    Source,
    as_batch,
    batch_rows,
    check_size,
    check_width,
    column_names,
    no_rows,
    without_blank_rows,
)
from fewfit_service.wire.errors import ServiceError

_SHEETS_SEARCHED = 20
_FRACTION = r"^-?[0-9]+\.[0-9]"


_BLOCK = 1 << 22
_MERGED = re.compile(
    rb"""mergeCell\s+ref=["']([A-Z]{1,3})([0-9]{1,7}):[A-Z]{1,3}([0-9]{1,7})["']"""
)
_ERROR_CELL = re.compile(
    rb"""(\st=["']e["'][^>]*(?<!/)>(?:<(?:\w+:)?f\b[^>]*>[^<]*(?:</[^>]*>)?)?<(?:\w+:)?v>)[^<]*"""
)


def open_workbook(raw: RawFile) -> Source:
    content = raw.path.read_bytes()
    try:
        return _open(content, raw)
    except fastexcel.CalamineError as error:
        if "cell error" not in str(error):
            raise
    return _open(with_plain_errors(content), raw)


def _open(content: bytes, raw: RawFile) -> Source:
    book = fastexcel.read_excel(content)
    warnings = []
    if raw.dialect.sheet:
        sheet = _named_sheet(book.sheet_names, raw.dialect.sheet)
    else:
        sheet = _likely_sheet(book, raw)
        if others := [name for name in book.sheet_names if name != sheet]:
            message = f"Read the sheet {show(sheet)}, and not {show_all(others)}. "
            message += "Set `sheet` to choose another."
            remedies = tuple(f"sheet={name}" for name in others[:_SHEETS_SEARCHED])
            warnings.append(Notice("other_sheets", message, remedies=remedies))
    text, first_column = _load(book, sheet, "string", raw)
    rows = _head(text)
    index = find_header(rows, raw.expected)
    if index is None:
        raise no_rows()
    warnings += skipped_titles(rows[:index], index + 1)
    body = _exact(text.slice(index + 1), _load(book, sheet, "float", raw)[0].slice(index + 1))
    mark, texts = raw.dialect.decimal or ".", body.select(pl.col(pl.String))
    pointed = frozenset[str]()
    if ambiguous := [c.name for c in texts if mark == "," or c.str.contains("[0-9],[0-9]").any()]:
        # When the sheet is read as booleans, numeric cells get a value and text cells get null.
        typed = _load(book, sheet, "boolean", raw)[0].slice(index + 1)
        is_fraction = {
            c: typed[c].is_not_null() & body[c].str.contains(_FRACTION) for c in ambiguous
        }
        pointed = frozenset(c for c in ambiguous if is_fraction[c].any())
        body = body.with_columns(
            pl.when(is_fraction[c]).then(with_mark(pl.col(c), mark)).otherwise(c) for c in pointed
        )
    body = _fill_merged(body, merged_rows(content, sheet), first_column)

    def batches() -> Iterator[pl.DataFrame]:
        kept = body if raw.keeps_rows else without_blank_rows(body)
        return kept.iter_slices(batch_rows(body.width))

    return Source(column_names(rows[index]), batches, warnings, pointed=pointed, has_layout=True)


def _named_sheet(names: list[str], given: str) -> str:
    by_place = {str(place): name for place, name in enumerate(names, 1)}
    sheet = (by_place | {fold(name): name for name in names}).get(fold(given))
    if sheet is None:
        detail = f"There is no sheet {show(given)}. Set `sheet` to one of: {show_all(names)}."
        raise ServiceError(422, "invalid_option", detail)
    return sheet


def _likely_sheet(book: fastexcel.ExcelReader, raw: RawFile) -> str:
    """The first sheet with the expected columns, or else the first that holds a table.

    A sheet of one column is taken for notes, and comes last.
    """
    tables, notes = list[str](), list[str]()
    for name in book.sheet_names[:_SHEETS_SEARCHED] if len(book.sheet_names) > 1 else ():
        head = book.load_sheet(name, header_row=None, n_rows=HEAD_ROWS, dtypes="string")
        if head.visible == "visible" and head.width:
            if named_header(_head(pl.DataFrame(head)), raw.expected) is not None:
                return name
            (tables if head.width > 1 else notes).append(name)
        del head  # it holds the whole sheet
    return (tables or notes or book.sheet_names)[0]


def _load(
    book: fastexcel.ExcelReader, name: str, dtype: fastexcel.DType, raw: RawFile
) -> tuple[pl.DataFrame, int]:
    """A sheet as one batch, from its row 1, with every cell as `dtype` or null.

    Also gives the place in the sheet of the batch's first column.
    """
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)
    check_width(sheet.width, raw.settings)
    size = sheet.height * sheet.width * CELL_BYTES
    check_size(size, "the sheet, up to its farthest cell,", raw.settings)
    if not sheet.width:
        raise no_rows()
    return as_batch(pl.DataFrame(sheet), first_row=1), sheet.selected_columns[0].absolute_index


def _fill_merged(
    body: pl.DataFrame, merged: Iterable[tuple[int, int, int]], first_column: int
) -> pl.DataFrame:
    """A cell that spans several rows holds its value in each. A sheet stores it only in the top."""
    origins: dict[str, Ints] = {}
    for place, top, bottom in merged if body.height else ():
        column, start = str(place - first_column), top - body[ROW][0]
        if column in body.columns and start >= 0:
            if column not in origins:
                origins[column] = np.arange(body.height)
            origins[column][start : start + bottom - top + 1] = start
    return body.with_columns(body[column].gather(rows) for column, rows in origins.items())


def _head(text: pl.DataFrame) -> TextRows:
    return text.drop(ROW, strict=False).head(HEAD_ROWS).fill_null("").rows()


def _exact(text: pl.DataFrame, numbers: pl.DataFrame) -> pl.DataFrame:
    """Merge a sheet read as text with the same sheet read as floats.

    Each loses something: text rounds numbers to nine decimals, and floats turn 007 into 7.
    """
    columns = [text.get_column(ROW)]
    cell, number, in_full = pl.col("cell"), pl.col("number"), spelled("number", pl.Float64())
    for column in text.drop(ROW).columns:
        both = pl.DataFrame({"cell": text[column], "number": numbers[column]})
        both = both.with_columns(cell=pl.when(plain(cell) != number).then(in_full).otherwise(cell))
        only_numbers = both.select(cell.eq_missing(in_full).all()).item()
        columns.append(both["number" if only_numbers else "cell"].alias(column))
    return pl.DataFrame(columns)


def merged_rows(book: bytes, sheet: str) -> Iterator[tuple[int, int, int]]:
    """Each merged range as its first column, from 0, and its first and last rows, from 1."""
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        if (path := _sheet_path(archive, sheet)) not in archive.namelist():
            return
        with archive.open(path) as xml:
            rest = b""
            while block := xml.read(_BLOCK):
                whole, _, rest = (rest + block).rpartition(b">")
                for letters, first, last in _MERGED.findall(whole):
                    digits = reversed([letter - ord("A") + 1 for letter in letters])
                    column = sum(digit * 26**power for power, digit in enumerate(digits)) - 1
                    yield column, int(first), int(last)


def with_plain_errors(book: bytes) -> bytes:
    """The workbook with #N/A for every error. fastexcel stops at newer ones, such as #SPILL!."""
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as archive, zipfile.ZipFile(out, "w") as copy:
        for name in archive.namelist():
            content = archive.read(name)
            if name.startswith("xl/worksheets/"):
                content = _ERROR_CELL.sub(rb"\1#N/A", content)
            copy.writestr(name, content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return out.getvalue()


def _sheet_path(archive: zipfile.ZipFile, name: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    ids = {
        value
        for sheet in sheets
        for key, value in sheet.attrib.items()
        if sheet.get("name") == name and key.endswith("}id")
    }
    target = next((link.get("Target", "") for link in links if link.get("Id") in ids), "")
    return "xl/" + target.removeprefix("/").removeprefix("xl/")
