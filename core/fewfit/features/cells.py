"""One cell as a number or as a label. Cells are of any type until they are checked here."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from fewfit.arrays import Floats
from fewfit.errors import Notice
from fewfit.features.spelling import RowError, fold, plain_number, refuse_cell, show, tidy

Label = str | float | None

MAX_LEVEL = 1_000
# A column with at most FEW distinct values may be a set of codes.
FEW = 20
# A code that stands for a range, such as 4+ or <18.
OPEN_ENDED = r"(?i)^(?:[<>≤≥]=? ?[0-9]+|[0-9]+ ?(?:\+|or (?:more|less|fewer)))$"
_NUMBERS = frozenset((float, int))
# The least integer that rounds to an infinite float.
_TOO_LARGE = 2**1024 - 2**970


def to_number(cell: object) -> float | None:
    """The number in a cell, or None. Text such as "1.5" counts, since CSV readers give text."""
    if isinstance(cell, str):
        return plain_number(cell)
    cell = _plain(cell)
    if isinstance(cell, float | Decimal):
        return float(cell)
    if isinstance(cell, int) and not isinstance(cell, bool) and abs(cell) < _TOO_LARGE:
        return float(cell)
    return None


def is_gap(cell: object, na_values: Sequence[str] = ()) -> bool:
    """Whether a cell is null, NaN or blank, or says one of the `na_values`."""
    if isinstance(cell, str):
        is_empty = not tidy(cell) or bool(na_values and fold(cell) in map(fold, na_values))
    elif isinstance(cell, float | np.floating | np.datetime64):
        is_empty = bool(cell != cell)
    else:
        is_empty = cell is None or type(cell).__name__ in ("NAType", "NaTType")  # pandas
    if is_empty:
        return True
    number = to_number(cell) if na_values else None
    return number is not None and number in map(plain_number, na_values)


def are_rare_codes(words: Sequence[str], n_words: int, n_distinct_words: int) -> bool:
    """Whether a few texts among a few whole numbers are codes, as in 1, 2, 3, K, and not typos.

    `n_words` cells hold `n_distinct_words` texts, of which `words` are examples. A typo such as
    `1O` has digits, and is seldom made twice.
    """
    has_digits = any(character.isdigit() for word in words for character in word)
    return n_words >= 2 * n_distinct_words if has_digits else n_words > 1


def mixed_column(name: str) -> Notice:
    """The warning about a column of numbers and texts that was read as categorical."""
    message = (
        f"The column {show(name)} mixes numbers and text, so it was read as categorical: "
        "each value is a level. Name it in `categorical` to confirm that, or name the texts "
        "that are gaps in `na_values`."
    )
    return Notice("mixed_column", message)


def as_number(cell: object, index: int, column: str) -> float:
    """The finite number in a cell of the row at `index`."""
    number = to_number(cell)
    if number is None or not math.isfinite(number):
        raise refuse_cell("invalid_value", index, column, f"{show(cell)} is not a finite number")
    return number


def as_numbers(cells: Any, column: str, first_row: int = 0) -> Floats:
    """(n,) the finite numbers in a list, an array, or a column of a frame."""
    if isinstance(cells, list | tuple):
        if are_finite_numbers(cells):
            return np.array(cells, dtype=np.float64)
    else:
        cells = cells if isinstance(cells, np.ndarray) else cells.to_numpy()
        if cells.ndim == 1 and cells.dtype.kind in "fiu" and np.isfinite(cells).all():
            return np.asarray(cells, dtype=np.float64)
    return np.array([as_number(cell, index, column) for index, cell in enumerate(cells, first_row)])


def are_finite_numbers(cells: Sequence[Any]) -> bool:
    """A quick test. True is certain; False may also mean that the sum of good numbers overflows."""
    try:
        return _NUMBERS.issuperset(map(type, cells)) and math.isfinite(sum(cells, 0.0))
    except OverflowError:
        return False


def as_label(cell: object, index: int, column: str) -> Label:
    """A cell that can name a level."""
    cell = _plain(cell)
    if isinstance(cell, str) and len(cell) > MAX_LEVEL:
        message = f"a level has at most {MAX_LEVEL:,} characters"
    elif isinstance(cell, float) and not math.isfinite(cell):
        message = f"{cell} is not a level; send null for an empty cell"
    elif cell is None or isinstance(cell, str | int | float):
        return cell
    else:
        message = f"{show(cell)} is not a level; send text, a number, a boolean or null"
    raise refuse_cell("invalid_value", index, column, message)


def refuse_log(values: Floats, column: str, first_row: int = 0) -> RowError:
    """The error for the first of some values (n,) that has no logarithm."""
    index = int(np.argmax(values <= 0))
    message = f"the model takes its log, so it must be above 0, not {values[index]:g}"
    return refuse_cell("invalid_value", first_row + index, column, message)


def _plain(cell: object) -> object:
    """NumPy's numbers and booleans as Python's. Not its dates, which could become integers."""
    return cell.item() if isinstance(cell, np.generic) and cell.dtype.kind in "biuf" else cell
