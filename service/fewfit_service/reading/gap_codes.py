"""The option `na_values`: each column's codes for a gap, and emptying the cells that hold them.

A code that is a number matches however it is spelled. Most cells are compared before the survey.
A cell such as `-9.999` depends on its column's decimal mark, so `Notation.read` compares it.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from fewfit.features.spelling import fold, plain_number, spell, tidy
from fewfit_service.reading.cells import plain, to_numbers, trimmed
from fewfit_service.reading.roles import places_by_name
from fewfit_service.reading.source import Source
from fewfit_service.wire.reading import Dialect, Mark

# The point may mark decimals or thousands.
_TWO_WAYS = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
# One number in any file, since nobody lists 00 or 999.00 as a code of its own.
_ONE_NUMBER = re.compile(r"[-−]?(?:[0-9][0-9.' ]*,0[0-9]+|9+,999\.[09]+)")
# One number in a file with decimal commas: -999,0 and -99,9, and 99,9 but not the list 9,99.
_ONE_WITH_COMMA = re.compile(
    r"[-−]?[0-9][0-9.' ]*,0|[-−]([0-9])(?:\1|[.' ])*,(?:\1+|25)|[9.]*(9+),\2"
)


def codes_by_column(dialect: Dialect, source: Source) -> dict[str, list[str]]:
    """Each column's gap codes, by its key. `99` applies to all, and `age:99` to `age` alone."""
    places = places_by_name(source.names)
    codes: dict[str, list[str]] = {str(place): [] for place in range(len(source.names))}
    is_split = any(re.search("[0-9],[0-9]", item) for item in dialect.na_values)
    commas = is_split and _has_decimal_commas(dialect, source)
    for item in dialect.na_values:
        name, _, code = item.rpartition(":")
        is_one = fold(name) in places and len(list(_entries(code, commas))) == 1
        for entry in [item] if is_one else _entries(item, commas):
            name, _, code = entry.rpartition(":")
            if fold(name) in places:
                codes[str(places[fold(name)])].append(tidy(code))
            else:
                for own in codes.values():
                    own.append(tidy(entry))
    return {column: list(dict.fromkeys(filter(None, own))) for column, own in codes.items()}


def _entries(item: str, decimal_commas: bool) -> Iterator[str]:
    """A list's entries. A comma separates two, unless it is inside a number such as -999,00."""
    entry, *pieces = item.split(",")
    for piece in pieces:
        number = f"{entry.rpartition(':')[2].lstrip()},{piece.rstrip()}"
        if _ONE_NUMBER.fullmatch(number) or (decimal_commas and _ONE_WITH_COMMA.fullmatch(number)):
            entry += f",{piece}"
        else:
            yield entry
            entry = piece
    yield entry


def _has_decimal_commas(dialect: Dialect, source: Source) -> bool:
    """By the option, or else by which mark more of the first cells have."""
    if dialect.decimal:
        return dialect.decimal == ","
    first = next(source.batches(), pl.DataFrame()).head(1_000).select(pl.col(pl.String))
    if not first.width:
        return False
    cells = pl.concat(first.get_columns()).str.strip_chars()
    three = "" if source.point_is_decimal else "|[0-9]{3}"
    commas = cells.str.contains(rf"^[-−]?[0-9.' ]+,(?:[0-9]{{1,2}}|[0-9]{{4,}}{three})$").sum()
    return commas > cells.str.contains(r"^[-−]?[0-9,]+\.(?:[0-9]{1,2}|[0-9]{4,})$").sum()


def in_plain(codes: Mapping[str, Sequence[str]], marks: Mapping[str, Mark]) -> dict[str, list[str]]:
    """The codes with each numeric column's own numbers written plainly: -9999 for -9.999,00."""
    plainly = {column: list(own) for column, own in codes.items()}
    known: dict[tuple[str, Mark], str] = {}
    for column, mark in marks.items():
        for code in codes[column]:
            if (code, mark) not in known:
                known[code, mark] = _plainly(code, mark)
        plainly[column] = list(dict.fromkeys(known[code, mark] for code in codes[column]))
    return plainly


def _plainly(code: str, mark: Mark) -> str:
    cell = pl.DataFrame({"own": [code], "other": [code]})
    values = to_numbers(cell, {"own": mark, "other": "," if mark == "." else "."}).row(0)
    value = next((value for value in values if value is not None and value == value), None)
    return code if value is None or value == plain_number(code) else spell(value)


def without_codes(batch: pl.DataFrame, codes: Mapping[str, Sequence[str]]) -> pl.DataFrame:
    """The batch with its gap codes as nulls, wherever the decimal mark does not matter."""
    schema, emptied = batch.schema, []
    for column, own in codes.items():
        cells = pl.col(column)
        is_text = schema[column] == pl.String
        sure = [code for code in own if not (is_text and re.match(_TWO_WAYS, code))]
        numbers = [number for number in map(plain_number, sure) if number is not None]
        if own and is_text:
            text = trimmed(cells).str.replace("−", "-", literal=True)
            is_code = text.str.to_lowercase().is_in([c.lower().replace("−", "-") for c in own])
            if numbers:
                # A mark before three digits may group thousands, so 1,000 is not yet the code 1.
                number = plain(text.str.replace(r",([0-9]{1,2}|[0-9]{4,})$", ".$1"))
                is_code |= number.is_in(numbers, nulls_equal=True) & ~text.str.contains(_TWO_WAYS)
        elif numbers and schema[column].is_numeric():
            is_code = plain(cells).is_in(numbers)
        else:
            continue
        emptied.append(pl.when(~is_code).then(cells).alias(column))
    return batch.with_columns(emptied) if emptied else batch
