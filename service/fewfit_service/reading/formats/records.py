"""JSON and JSON Lines.

`JsonStream` steps through the text value by value, so that a long array is never held whole.
`read_records` turns each shape that a table takes in JSON into one flat object for each row, and
`open_json` makes typed batches of those.
"""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from types import NoneType
from typing import Any, TextIO

import polars as pl

from fewfit import Notice
from fewfit.features.spelling import EXACT, count, fold, show, show_all, spell
from fewfit_service.reading.cells import spelled, with_mark
from fewfit_service.reading.formats.text import Text
from fewfit_service.reading.source import (
    CELL_BYTES,
    ROW,
    RawFile,
    Source,
    as_batch,
    batch_rows,
    check_width,
    column_names,
    no_rows,
    numbered_feature,
    read_spool,
    unreadable,
    write_spool,
)
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import Fault, ServiceError
from fewfit_service.wire.reading import Mark

_CHUNK = 1 << 20
_SPACE = re.compile(r"[\s\ufeff\x1e]*")


def too_deep(settings: Settings) -> ServiceError:
    detail = (
        f"The JSON is nested more than {settings.max_json_depth} deep. Send flat rows, or raise "
        "FEWFIT_MAX_JSON_DEPTH."
    )
    return ServiceError(422, "too_deep", detail)


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON parsers let the last of two equal keys win, which would lose a column in silence."""
    found = dict(pairs)
    if len(found) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                detail = f"The key {show(key)} is a duplicate within one JSON object."
                raise ServiceError(422, "duplicate_column", detail)
            seen.add(key)
    return found


class JsonStream:
    """A cursor in a JSON text. The standard library parses each value under it."""

    def __init__(self, file: TextIO, settings: Settings) -> None:
        self._file = file
        self._settings = settings
        self._decode = json.JSONDecoder(object_pairs_hook=unique_keys).raw_decode
        self._buffer = ""
        self._at = 0
        self._line = 1
        self._passed = 0

    @property
    def position(self) -> int:
        return self._passed + self._at

    def peek(self) -> str:
        """The next character that is not a space, or "" at the end."""
        while True:
            self._at = _SPACE.match(self._buffer, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._buffer) or not self._extend(_CHUNK):
                return self._buffer[self._at : self._at + 1]

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = self._decode(self._buffer, self._at)
            except RecursionError:
                raise too_deep(self._settings) from None
            except json.JSONDecodeError as error:
                cut_short = error.pos > len(self._buffer) - 16 or "Unterminated" in error.msg
                if not (cut_short and self._read_on()):
                    raise self.invalid(error.msg, error.pos) from None
            except ValueError:
                raise self.invalid("A number has thousands of digits") from None
            else:
                # A number at the end of the buffer may go on in the next chunk.
                if end + 2 < len(self._buffer) or not self._extend(_CHUNK):
                    self._at = end
                    return value

    def elements(self) -> Iterator[Any]:
        """The values of the array under the cursor."""
        for _ in self._items("]"):
            yield self.value()

    def members(self) -> Iterator[str]:
        """The keys of the object under the cursor. The caller reads the value after each."""
        for _ in self._items("}"):
            key = self.value()
            if not isinstance(key, str) or self.peek() != ":":
                raise self.invalid("Expecting a quoted key and ':'")
            self._at += 1
            yield key

    def check_held(self, characters: int) -> None:
        """Bound the text that is held as Python objects, which cost up to thirty times as much."""
        limit = self._settings.max_json_bytes
        if characters > limit:
            detail = (
                f"A row, a task or a table by columns takes over {limit.human_readable()} of the "
                "JSON. Send one object for each row, or raise FEWFIT_MAX_JSON_BYTES."
            )
            raise ServiceError(413, "too_large", detail)

    def invalid(self, reason: str, at: int | None = None) -> ServiceError:
        line = self._line + self._buffer.count("\n", 0, self._at if at is None else at)
        reason = reason.removesuffix(" at").removesuffix(" starting")
        return unreadable(f"The JSON is truncated or invalid at line {line}. {reason}.")

    def _items(self, closer: str) -> Iterator[None]:
        self._at += 1
        while self.peek() != closer:
            yield
            if self.peek() == ",":
                self._at += 1
            elif self.peek() != closer:
                raise self.invalid(f"Expecting ',' or '{closer}'")
        self._at += 1

    def _read_on(self) -> bool:
        """Double the buffer, since the value under the cursor runs past its end."""
        held = len(self._buffer) - self._at
        self.check_held(held)
        return self._extend(max(min(held, self._settings.max_json_bytes + 1 - held), _CHUNK))

    def _extend(self, size: int) -> bool:
        more = self._file.read(size)
        if more:
            self._line += self._buffer.count("\n", 0, self._at)
            self._passed += self._at
            self._buffer, self._at = self._buffer[self._at :] + more, 0
        return bool(more)


Record = dict[str, Any]

_WRAPPERS = ("tasks", "rows", "records", "data", "items", "results")
_SHAPES = 'Send an array of objects, JSON Lines, or {"tasks": [{"id", "x", "y"}]}.'


def read_records(stream: JsonStream, raw: RawFile, notices: list[Notice]) -> Iterator[Record]:
    """Each row, with any array or object under its key `x` spread into columns."""
    names: list[str] = []
    for row, record in enumerate(_records(stream, raw, notices), 1):
        x = record.get("x")
        if isinstance(x, list):
            check_width(len(x), raw.settings)
            names = names or [numbered_feature(place) for place in range(len(x))]
            if len(x) != len(names):
                message = f"has {count(len(x), 'value')} in x where the first has {len(names)}"
                detail = f"The rows are ragged: row {row} {message}."
                raise ServiceError(422, "ragged_rows", detail, [Fault(row=row, message=message)])
            x = dict(zip(names, x, strict=True))
        yield _spread(record, x) if isinstance(x, dict) else record


def _spread(record: Record, x: Record) -> Record:
    pairs: list[tuple[str, Any]] = []
    for key, value in record.items():
        pairs += x.items() if key == "x" else [(key, value)]
    return unique_keys(pairs)


def _records(stream: JsonStream, raw: RawFile, notices: list[Notice]) -> Iterator[Record]:
    if stream.peek() == "{":
        yield from _document(stream, raw, notices)
    while stream.peek():  # one array, or JSON Lines
        if stream.peek() not in "[{":
            raise stream.invalid("Expecting an object or an array")
        items = stream.elements() if stream.peek() == "[" else [stream.value()]
        yield from _rows(items, None, raw)


def _document(stream: JsonStream, raw: RawFile, notices: list[Notice]) -> Iterator[Record]:
    """The first object of a file: a wrapper of rows or tasks, a table by columns, or a row."""
    pairs: list[tuple[str, Any]] = []
    wrapper, is_row, held = None, False, 0
    for key in stream.members():
        if not (wrapper or is_row) and key.lower() in _WRAPPERS and stream.peek() == "[":
            wrapper = key
            rows = _rows(stream.elements(), dict(pairs).get("columns"), raw)
            yield from map(_unname_index, rows) if _has_index(dict(pairs).get("schema")) else rows
            continue
        start = stream.position
        pairs.append((key, stream.value()))
        held += stream.position - start
        stream.check_held(held)
        check_width(len(pairs), raw.settings)
        is_row |= fold(key) == fold(raw.expected[0])  # only a row names its task
    members = unique_keys(pairs)
    if wrapper is not None:
        for key, value in members.items():
            check_depth(value, 2, raw)
            if key != "columns":
                message = f"Only {show(wrapper)} was read from the JSON, and not {show(key)}."
                notices.append(Notice("ignored_key", message))
    elif not stream.peek() and _is_by_columns(members):
        yield from _by_columns(members, raw)
    else:
        yield from _rows([members], None, raw)


def _has_index(schema: object) -> bool:
    """Whether this is pandas' `table` layout, which writes an unnamed index as `index`."""
    return isinstance(schema, dict) and schema.get("primaryKey") == ["index"]


def _unname_index(record: Record) -> Record:
    return {"" if key == "index" else key: value for key, value in record.items()}


def _is_by_columns(members: Record) -> bool:
    return bool(members) and all(isinstance(value, list | dict) for value in members.values())


def _by_columns(members: Record, raw: RawFile) -> Iterator[Record]:
    """{"y": [1, 2]}, or pandas' {"y": {"0": 1, "1": 2}}."""
    columns = {k: v if isinstance(v, dict) else dict(enumerate(v)) for k, v in members.items()}
    first = next(iter(columns))
    for name, column in columns.items():
        if column.keys() != columns[first].keys():
            detail = f"The keys {show(first)} and {show(name)} do not hold the same rows. {_SHAPES}"
            raise ServiceError(422, "ragged_rows", detail)
    rows = ({name: column[i] for name, column in columns.items()} for i in columns[first])
    return _rows(rows, None, raw)


def _rows(items: Iterable[Any], header: object, raw: RawFile) -> Iterator[Record]:
    """Objects are rows or tasks. Arrays are rows under `header`, or under the first of them."""
    names = _names(header, raw)
    for item in items:
        if isinstance(item, dict):
            if _is_task(item):
                yield from _task(item)
            else:
                yield item
        elif isinstance(item, list) and names is not None:
            if len(item) != len(names):
                detail = (
                    f"The rows are ragged: one has {count(len(item), 'value')}, and the columns "
                    f"are {show_all(names)}."
                )
                raise ServiceError(422, "ragged_rows", detail)
            yield dict(zip(names, item, strict=True))
        elif (names := _names(item, raw)) is None:
            check_depth(item, 2, raw)
            raise unreadable(f"The JSON holds {show(item)} where a row should be. {_SHAPES}")


def _names(header: object, raw: RawFile) -> list[str] | None:
    if not (isinstance(header, list) and header and all(isinstance(n, str) for n in header)):
        return None
    check_width(len(header), raw.settings)
    return column_names(header)


def _is_task(item: Record) -> bool:
    """A task to be scored has no y, and is told from a row by the rows in its x."""
    x = item.get("x")
    if not isinstance(x, list):
        return False
    return isinstance(item["y"], list) if "y" in item else isinstance(x[0] if x else x, list | dict)


def _task(task: Record) -> Iterator[Record]:
    """The rows of {"id", "x", "y"}. Any other key of the task is a feature of each of its rows."""
    shared = {key: value for key, value in task.items() if key not in ("x", "y")}
    if "task" not in shared and "id" in shared:
        shared = {"task" if key == "id" else key: value for key, value in shared.items()}
    x, name = task["x"], shared.get("task")
    targets = [{"y": y} for y in task["y"]] if "y" in task else [{}] * len(x)
    if name is None or isinstance(name, list | dict):
        raise unreadable(f"A task in the JSON has no `id`. {_SHAPES}")
    if len(x) != len(targets):
        detail = (
            f"Task {show(spell(name))} has {count(len(x), 'row')} in x but {len(targets):,} in y."
        )
        raise ServiceError(422, "ragged_rows", detail)
    for row, target in zip(x, targets, strict=True):
        yield {**shared, "x": row if isinstance(row, list | dict) else [row], **target}


def check_depth(value: object, depth: int, raw: RawFile) -> None:
    """Refuse a value that, lying at `depth`, goes deeper than the limit."""
    level = [value]
    while level := [v for v in level if isinstance(v, list | dict)]:
        if depth > raw.settings.max_json_depth:
            raise too_deep(raw.settings)
        level = [item for v in level for item in (v.values() if isinstance(v, dict) else v)]
        depth += 1


# How JSON starts, unlike a CSV whose first column is named [id] or {id}. Leading comments are
# skipped, so that such a file is refused as invalid JSON and not as a CSV.
_START = re.compile(
    r"[\s\ufeff\x1e]*(?:(?:```|//|#).*\n\s*)?"
    r'(?:\{\s*(?:["}]|$)|\[\s*(?:[\[{\]"]|[-0-9.]+\s*,|$))'
)


def looks_like_json(text: Text) -> bool:
    return bool(_START.match(text.head()))


@dataclass
class _Schema:
    """The columns met so far. A key may first appear in any row, and in any spelling."""

    names: list[str] = field(default_factory=list)
    places: dict[str, int] = field(default_factory=dict)
    folded: dict[str, int] = field(default_factory=dict)
    dtypes: dict[str, set[pl.DataType]] = field(default_factory=dict)
    types: dict[str, set[type]] = field(default_factory=dict)

    def place_values(self, record: Record, raw: RawFile) -> list[Any]:
        """The record's values in the order of the columns, of which it may add some."""
        if list(record) == self.names:
            return list(record.values())
        for key in record:
            if key not in self.places:
                self.places[key] = self.folded.setdefault(fold(key), len(self.names))
                check_width(len(self.places), raw.settings)
                if self.places[key] == len(self.names):
                    self.names.append(key)
        by_place = {self.places[key]: value for key, value in record.items()}
        if len(by_place) < len(record):
            column_names(list(record))  # refuses the duplicate
        return [by_place.get(place) for place in range(len(self.names))]


def open_json(raw: RawFile, text: Text) -> Source:
    columns = _Schema()
    warnings: list[Notice] = []
    try:
        with text.open() as file:
            records = read_records(JsonStream(file, raw.settings), raw, warnings)
            n_batches = write_spool(_batches(records, columns, raw), raw)
        "".join(columns.names).encode()
    except UnicodeEncodeError:
        raise unreadable("The JSON escapes half of a character (a lone surrogate).") from None
    if not columns.names:
        raise no_rows()

    def batches() -> Iterator[pl.DataFrame]:
        return (
            _unified(batch, columns, raw.dialect.decimal or ".")
            for batch in read_spool(raw, n_batches)
        )

    nested = frozenset(column for column, types in columns.types.items() if types <= {list, dict})
    pointed = frozenset(column for column, types in columns.types.items() if float in types)
    names = column_names(columns.names)
    return Source(names, batches, warnings[:20], pointed=pointed, nested=nested)


def _batches(records: Iterable[Record], columns: _Schema, raw: RawFile) -> Iterator[pl.DataFrame]:
    rows: list[list[Any]] = []
    first_row = 1
    for record in records:
        rows.append(columns.place_values(record, raw))
        if len(rows) >= batch_rows(4 * len(columns.names)):
            yield _batch(rows, first_row, columns, raw)
            first_row += len(rows)
            rows = []
    if rows:
        yield _batch(rows, first_row, columns, raw)


def _batch(rows: list[list[Any]], first_row: int, columns: _Schema, raw: RawFile) -> pl.DataFrame:
    width = max(len(columns.names), 1)
    raw.check_room((first_row + len(rows)) * width * CELL_BYTES)
    padded = (row + [None] * (width - len(row)) for row in rows)
    series = []
    for place, values in enumerate(zip(*padded, strict=True)):
        types = set(map(type, values)) - {NoneType}
        if types & {list, dict}:
            check_depth(list(values), 2, raw)
        series.append(_series(values, types, raw.dialect.decimal or "."))
        if types:
            columns.types.setdefault(str(place), set()).update(types)
            columns.dtypes.setdefault(str(place), set()).add(series[-1].dtype)
    return as_batch(series, first_row)


def _series(values: tuple[Any, ...], types: set[type], mark: Mark) -> pl.Series:
    """Numbers stay numbers if the column holds nothing else, and no digit would be lost."""
    if types <= {int, float} and (
        int not in types or all(abs(v) <= EXACT for v in values if type(v) is int)
    ):
        return pl.Series(values=values, dtype=pl.Float64 if float in types else pl.Int64)
    if types != {str}:
        values = tuple(_text(value, mark) for value in values)
    return pl.Series(values=values, dtype=pl.String)


def _text(value: Any, mark: Mark) -> str | None:
    if isinstance(value, list | dict):
        return json.dumps(value)
    # pandas leaves NaN in the gaps of a column of text.
    if value is None or value != value:
        return None
    return spell(value).replace(".", mark) if isinstance(value, float) else spell(value)


def _unified(batch: pl.DataFrame, columns: _Schema, mark: Mark) -> pl.DataFrame:
    """A batch with every column, each of the type that holds its values in all the batches."""
    schema, unified = batch.schema, []
    for column in map(str, range(len(columns.names))):
        dtypes = columns.dtypes.get(column, set())
        dtype = next((d for d in (pl.String(), pl.Float64()) if d in dtypes), pl.Int64())
        if column not in schema:
            unified.append(pl.lit(None, dtype).alias(column))
        elif dtype == pl.String and schema[column] != pl.String:
            unified.append(with_mark(spelled(column, schema[column]), mark))
        else:
            unified.append(pl.col(column).cast(dtype))
    return batch.select(ROW, *unified)
