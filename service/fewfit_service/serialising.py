"""JSON in and out. A call into C holds the GIL, so long documents go a piece at a time."""

from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import orjson
import pydantic_core
from numpy.typing import NDArray

from fewfit.arrays import Floats
from fewfit.errors import Notice

# A piece of either size takes a few milliseconds.
PIECE_BYTES, PIECE_NUMBERS = 1 << 18, 1 << 15
# A document that nests deeper is parsed whole, and so refused.
_MAX_DEPTH = 100
_BLANKS = b" \t\r\n"
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


def to_json(value: object) -> bytes:
    """The value may hold NumPy arrays."""
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_PASSTHROUGH_DATACLASS
    return orjson.dumps(value, _fields, options)


def _fields(record: object) -> dict[str, Any]:
    if not is_dataclass(record):
        raise TypeError(f"{type(record).__name__} has no form as JSON")
    return record.as_dict() if isinstance(record, Notice) else vars(record)


def in_pieces(values: Floats) -> Floats | orjson.Fragment:
    """An array (n,) for `to_json`. A long one is turned into text here, a piece at a time."""
    if len(values) <= PIECE_NUMBERS:
        return values
    pieces = (values[i : i + PIECE_NUMBERS] for i in range(0, len(values), PIECE_NUMBERS))
    return orjson.Fragment(b"[%b]" % b",".join([to_json(piece)[1:-1] for piece in pieces]))


def from_json(text: bytes | str) -> Any:
    """Raises ValueError for anything but JSON, in which NaN and Infinity pass."""
    if len(text) <= 2 * PIECE_BYTES:
        return pydantic_core.from_json(text)
    return _Document(text.encode() if isinstance(text, str) else text).parse()


class _Document:
    """Finds the commas outside strings, and cuts long arrays and objects at them."""

    def __init__(self, text: bytes) -> None:
        self._text = text
        # Escapes become blanks of the same length, so that each remaining quote is a real one.
        plain = text.replace(b"\\\\", b"  ").replace(b'\\"', b"  ") if b"\\" in text else text
        self._plain = plain
        self._commas, self._depths = map(np.concatenate, zip(*_commas(plain), strict=True))

    def parse(self) -> Any:
        return self._value(0, len(self._text), 1)

    def _value(self, start: int, stop: int, depth: int) -> Any:
        part = self._text[start:stop].lstrip(_BLANKS)
        start, part = stop - len(part), part.rstrip(_BLANKS)
        brackets, stop = part[:1] + part[-1:], start + len(part)
        is_short = len(part) <= PIECE_BYTES or not part[1:-1].strip(_BLANKS)
        if is_short or brackets not in (b"[]", b"{}") or depth > _MAX_DEPTH:
            return _parse(part, start)
        del part
        found: Any = [] if brackets == b"[]" else {}
        add = found.extend if brackets == b"[]" else found.update
        for first, last in self._pieces(start + 1, stop - 1, depth):
            if last - first > PIECE_BYTES:
                add(self._member(first, last, depth, brackets))
            elif members := _parse(brackets[:1] + self._text[first:last] + brackets[1:], first - 1):
                add(members)
            else:
                raise ValueError(f"expected a value near byte {first:,}")
        return found

    def _pieces(self, start: int, stop: int, depth: int) -> Iterator[tuple[int, int]]:
        """Runs of a container's members. Each is at most PIECE_BYTES long, or one member."""
        inside = slice(*np.searchsorted(self._commas, [start, stop]))
        ends = np.append(self._commas[inside][self._depths[inside] == depth], stop)
        while start <= stop:
            nearest, farthest = np.searchsorted(ends, [start, start + PIECE_BYTES])
            end = int(ends[max(nearest, farthest - 1)])
            yield start, end
            start = end + 1

    def _member(self, start: int, stop: int, depth: int, brackets: bytes) -> Any:
        """A container that holds only this long member."""
        if brackets == b"[]":
            return [self._value(start, stop, depth + 1)]
        key_end = self._plain.find(b'"', self._plain.find(b'"', start, stop) + 1, stop)
        colon = self._plain.find(b":", max(start, key_end), stop)
        if colon < 0:
            raise ValueError(f"expected a key and a colon near byte {start:,}")
        (key,) = _parse(b"{%b:0}" % self._text[start:colon], start - 1)
        return {key: self._value(colon + 1, stop, depth + 1)}


def _commas(text: bytes) -> Iterator[tuple[NDArray[np.intp], NDArray[np.int32]]]:
    """A piece at a time: the places of the commas outside strings, and how deep each lies."""
    in_string, depth = False, 0
    for start in range(0, len(text), PIECE_BYTES):
        codes = np.frombuffer(text[start : start + PIECE_BYTES], np.uint8)
        outside = np.logical_xor.accumulate(codes == ord('"')) == in_string
        depths = depth + np.cumsum(_STEPS.take(codes) * outside, dtype=np.int32)
        commas = np.flatnonzero((codes == ord(",")) & outside)
        yield start + commas, depths[commas]
        in_string, depth = not outside[-1], int(depths[-1])


def _parse(piece: bytes, start: int) -> Any:
    try:
        return pydantic_core.from_json(piece)
    except ValueError as error:
        raise ValueError(f"{error} of the part that starts at byte {start:,}") from None
