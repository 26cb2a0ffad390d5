"""Warnings about a table that was read as it was written, but probably not as it was meant."""

import re
from collections.abc import Iterable, Sequence
from itertools import takewhile

import numpy as np
import polars as pl

from fewfit import Notice
from fewfit.features.spelling import count, show, show_all, spell
from fewfit.pipeline.table import NESTED_LEVELS, group_advice

# Surveys, instruments and databases write such values for "no answer".
_CODE = re.compile(
    r"-?(?:9+[6-9]?(?:\.9+|\.25)?|([78])\1+|3276[78]|65535|214748364[78]|[0-9.]+e\+[2-9][0-9])"
    r"|-(?:[1-9]00+|1)"
)
_NO_DATE = re.compile(r"9999-.*|0001-01-01|1753-01-01|1899-12-3[01]|19[07]0-01-01|2[0-9]99-12-31")
# A survey may have a few codes in a row: 97 refused, 98 unsure, 99 not asked.
_MOST_CODES = 3
# On a scale of under 8 steps, a very common value is no sign of a code.
_FEWEST_STEPS = 8
_COUNTER_NAME = re.compile(
    r"(?:row|line|obs|record|serial|s|sl|sr)[ _.]*(?:id|no|nr|num|number|names?|index|#)\.?"
    r"|x|x1|index|idx|level_0|id|no\.?|nr\.?|#|row|obs|_n_?"
)
_FEWEST_ROWS = 8


def missing_codes(columns: Iterable[pl.Series]) -> list[Notice]:
    """Values such as -999 that lie far from the rest of their numeric or date column."""
    found = {cells.name: codes for cells in columns if (codes := _codes(cells.alias("")))}
    if not found:
        return []
    places = "; ".join(
        f"{show(name)} holds "
        + " and ".join(f"{code} in {count(n, 'row')}" for code, n in codes.items())
        for name, codes in list(found.items())[:10]
    )
    # A code such as 99 may be a true value in another column.
    items = (
        code if re.match("-[0-9]{3}|9999-", code) or "," in name else f"{name}:{code}"
        for name, codes in found.items()
        for code in codes
    )
    remedy = f"na_values={','.join(dict.fromkeys(items))}"
    message = (
        f"The column {places}{'; ...' * (len(found) > 10)}: apart from all other values, as a "
        f"code for a gap would be. If it is one, set `{remedy}`."
    )
    return [Notice("suspect_missing_code", message, tuple(found), (remedy,))]


def _codes(cells: pl.Series) -> dict[str, int]:
    """Each suspect value, with its number of rows."""
    is_date = cells.dtype.is_temporal()

    def is_code(value: object) -> bool:
        return bool((_NO_DATE if is_date else _CODE).fullmatch(_spelled(value)))

    if not (is_code(cells.min()) or is_code(cells.max())):
        return {}
    distinct = cells.drop_nulls().unique().sort()
    ends = distinct.head(_MOST_CODES).to_list(), distinct.tail(_MOST_CODES).to_list()[::-1]
    low, high = (list(takewhile(is_code, end)) for end in ends)
    rest = distinct.slice(len(low), max(0, len(distinct) - len(low) - len(high)))
    if len(rest) < 2:
        return {}
    least, most, codes = rest[0], rest[-1], {}
    for value in (*low, *high):
        n_rows = int((cells == value).sum())
        is_far = max(least - value, value - most) >= most - least
        is_only_negative = not is_date and value < 0 <= least
        if is_date or abs(value) > 9:
            # However wide the column, a lone repeated negative number does not belong in it.
            is_suspect = is_far or (is_only_negative and n_rows > 1)
        else:  # a single digit is often just what it seems
            is_apart = is_far or (is_only_negative and not _runs_on(value, n_rows, rest, cells))
            is_suspect = is_apart and n_rows >= max(3, len(cells) / 100)
        if is_suspect:
            codes[_spelled(value)] = n_rows
    return codes


def _runs_on(value: float, n_rows: int, rest: pl.Series, cells: pl.Series) -> bool:
    """Whether a negative value continues the scale of the `rest`, as -1 does after 2, 1, 0.

    It does not if it skips a step, or has over three times as many rows as 0.
    """
    is_next = rest[0] == 0 and -value <= rest[1]
    return bool(is_next and (len(rest) < _FEWEST_STEPS or n_rows <= 3 * (cells == 0).sum()))


def _spelled(value: object) -> str:
    return spell(value) if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def row_counters(columns: Iterable[pl.Series], n_rows_read: int, n_tasks: int) -> list[Notice]:
    """Warns of columns that only number the rows. `n_rows_read` includes the dropped rows."""
    return [
        Notice(
            "row_counter",
            f"The column {show(cells.name)} seems only to number the rows, yet it is a feature, "
            f"which every prediction will need. Set `ignore={cells.name}` to leave it out.",
            (cells.name,),
            (f"ignore={cells.name}",),
        )
        for cells in columns
        if _counts_rows(cells.alias(""), cells.name, n_rows_read, n_tasks)
    ]


def _counts_rows(cells: pl.Series, name: str, n_rows_read: int, n_tasks: int) -> bool:
    head = cells.head(_FEWEST_ROWS).to_list()
    if len(head) < _FEWEST_ROWS or not all(v is not None and v.is_integer() for v in head):
        return False
    values = cells.to_numpy()
    # A lone task's rows may well be numbered by a day or a dose.
    is_consecutive = n_tasks > 1 and len(values) <= np.ptp(values) + 1 <= n_rows_read
    if not (is_consecutive or _COUNTER_NAME.fullmatch(name.lower())) or (values % 1).any():
        return False
    steps = np.diff(values)
    if name.lower() in ("x", "x1") and not is_consecutive:  # R's name for it, but a feature's too
        return bool(name.isupper() and (steps > 0).all())
    # Tables that were stacked start their counts anew.
    return cells.n_unique() == len(cells) or bool(np.mean(steps == 1) > 0.9)


def similar_tasks(distinct_ids: pl.Series) -> list[Notice]:
    """Task ids that differ only by case, by their kind of space, or as 7 does from 007 and 7.0."""
    text = pl.col("id").str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\p{Cf}", "")
    key = text.str.replace_all(r"\s+", " ").str.replace(r"^0*([0-9]+)(?:\.0+)?$", "$1")
    ids = distinct_ids.to_frame("id").with_columns(key=key).filter(pl.col("key").is_duplicated())
    groups = ids.group_by("key", maintain_order=True).agg("id")["id"]
    if groups.is_empty():
        return []
    shown = "; ".join(show_all(group.to_list(), 4) for group in groups.head(5))
    more = f"; and {len(groups) - 5:,} more such" if len(groups) > 5 else ""
    message = (
        f"These ids look alike, but are separate tasks: {shown}{more}. "
        "If they are one task, spell them alike in the file."
    )
    return [Notice("similar_tasks", message)]


def look_like_groups(columns: Iterable[pl.Series], ids: pl.Series) -> list[Notice]:
    """Suggests `groups` for text with very many levels, or with one level in each task."""
    notices = []
    for cells in columns:
        if (n_levels := cells.n_unique()) >= NESTED_LEVELS:
            n_tasks, n_pairs = ids.n_unique(), pl.DataFrame({"id": ids, "level": cells}).n_unique()
            notices += group_advice(cells.name, n_levels, n_tasks, n_pairs == n_tasks)
    return notices


def looks_ordered(
    batch: pl.DataFrame, ids: pl.Series, date_columns: Sequence[str], names: Sequence[str]
) -> list[Notice]:
    """Suggests `time` for the first date column that varies within tasks, unlike a birthday.

    `batch` is the start of the file, and `ids` are its tasks.
    """
    for column in date_columns:
        pairs = pl.DataFrame({"task": ids, "date": batch[column]}).drop_nulls()
        n_tasks = pairs["task"].n_unique()
        if pairs.n_unique() > 1.5 * n_tasks or pairs.height == n_tasks > _FEWEST_ROWS:
            name = names[int(column)]
            message = (
                f"The column {show(name)} dates each task's rows, but a fit is judged on rows in "
                f"any order, which flatters a forecast. To predict later rows, set `time={name}`."
            )
            return [Notice("looks_ordered", message, (name,), (f"time={name}",))]
    return []
