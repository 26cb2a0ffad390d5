"""When two names or levels are the same, and how a user's values are shown in refusals."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fewfit.errors import InputError

# A float holds every whole number up to EXACT.
EXACT = 2**53

# White space of every width, and the invisible marks that copying and pasting leave behind.
BLANKS = (
    " \t\n\r\v\f\x1a\x85\xa0\u1680\u200b\u200e\u200f\u2028\u2029\u202f\u205f\u2060\u3000\ufeff"
    + "".join(map(chr, range(0x2000, 0x200B)))
)
_STEM = re.compile(r"(-?[0-9]+)\.0+|([^.]*[^\W\d])\.")
_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]*)(?:\.0+)?")
_PLAIN = re.compile(r"\s*[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?\s*", re.ASCII)


def tidy(text: str) -> str:
    """Text as it is stored: no outer spaces, no NUL (Postgres refuses it), accents composed."""
    return unicodedata.normalize("NFC", text.replace("\x00", "").strip(BLANKS))


def fold(text: str) -> str:
    """A key for comparing names, which ignores case, outer spaces and Unicode variants."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def level_key(text: str) -> str:
    """A key for comparing levels: `fold`, which also takes `Jan.` for `Jan` and `1.0` for `1`."""
    key = fold(text)
    stem = _STEM.fullmatch(key)
    return stem[1] or stem[2] if stem else key


def spell(value: str | float | None) -> str:
    """A JSON scalar as the cell of a table."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer() and abs(value) <= EXACT:
        return str(int(value))
    return "" if value is None else repr(value)


def other_spellings(task: str) -> list[str]:
    """`12.0` for the id `12`, and the reverse: pandas writes floats if a column has a gap.

    In an id that is made of several columns, such as `12/milk`, each part is respelled.
    """
    parts = task.split("/", 3)
    endings = ("", ".0", ".00") if len(parts) == 1 else ("", ".0")
    choices = (
        [number[1] + zeros for zeros in endings]
        if (number := _WHOLE_NUMBER.fullmatch(part))
        else [part]
        for part in parts
    )
    return [other for other in map("/".join, itertools.product(*choices)) if other != task]


def plain_number(text: str) -> float | None:
    """The finite number that `text` spells as a program would write it, or None."""
    if len(text) > 400 or not _PLAIN.fullmatch(text):
        return None
    number = float(text)
    return number if math.isfinite(number) else None


def show(value: object) -> str:
    """A user's value inside a message: short, on one line, and quoted if it is text."""
    if isinstance(value, str):
        return repr(value if len(value) <= 80 else value[:77] + "...")
    if isinstance(value, list | dict):
        return "an array" if isinstance(value, list) else "an object"
    if value is None or isinstance(value, bool):
        return spell(value) or "null"
    return str(value)[:80]


def show_all(values: Sequence[object], most: int = 40) -> str:
    shown = ", ".join(map(show, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def make_unique(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with a number after each one that is already in use."""
    used = set(map(fold, taken))
    unique = []
    for name in names:
        candidate, number = name, 1
        while fold(candidate) in used:
            number += 1
            candidate = f"{name}_{number}"
        used.add(fold(candidate))
        unique.append(candidate)
    return unique


@dataclass(frozen=True)
class CellError:
    """One place where something is wrong. Rows count from 1; None stands for all of them."""

    row: int | None
    column: str | None
    message: str


class RowError(InputError):
    """Rows that cannot be encoded. `cells` lists the places at fault."""

    def __init__(
        self,
        message: str,
        code: str | None = None,
        cells: Sequence[CellError] = (),
        remedies: Sequence[str] = (),
    ) -> None:
        super().__init__(message, code, remedies)
        self.cells = tuple(cells)


def refuse_cell(code: str, index: int, column: str | None, message: str) -> RowError:
    """The error for the row at `index`, which counts from 0."""
    place = f"Row {index + 1}" + (f", column {show(column)}" if column is not None else "")
    return RowError(f"{place}: {message}.", code, [CellError(index + 1, column, message)])
