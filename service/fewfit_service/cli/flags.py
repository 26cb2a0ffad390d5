"""The options for reading a file, which several commands share, and their names in messages."""

import inspect
import re
import shlex
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, Literal, TypedDict, get_type_hints, is_typeddict

from typer import Option

_OPTION = re.compile(r"`([a-z_]+)(?:=([^`]*))?`")
_LIST = re.compile(r"GET /v1/(models|datasets|jobs)(?![/?\w])")
_VERSIONS = re.compile(r"GET /v1/models/([\w.-]+)/versions")
_SWITCHES = ("dates", "wide", "append", "overwrite", "keep_training", "include_stored_tasks")
# Besides those of `Upload`.
_OTHERS = ("log", "method", "rank", "solver", "level", "query", "unknown_level", "unknown_task")


def _reading(help: str, metavar: str | None = None, *names: str) -> Any:
    return Option(*names, help=help, metavar=metavar, rich_help_panel="Reading the file")


class Dialect(TypedDict):
    delimiter: Annotated[
        str | None, _reading("What separates a CSV's cells: a character, tab or space.")
    ]
    decimal: Annotated[str | None, _reading("The decimal mark: a point or a comma.")]
    encoding: Annotated[str | None, _reading("The text's encoding, such as cp1252.")]
    sheet: Annotated[str | None, _reading("A workbook's sheet: its name, or its place from 1.")]
    date_format: Annotated[
        str | None, _reading("Settles dates such as 01/03/2024: dmy, mdy, or like %d/%m/%Y.")
    ]
    na_values: Annotated[
        list[str] | None,
        _reading("Further spellings of a gap: -999, or age:99 for one column.", "A,B"),
    ]


class Shape(TypedDict):
    wide: Annotated[
        bool | None,
        _reading("Make rows of the columns that are named by dates or periods.", None, "--wide"),
    ]
    absent: Annotated[
        Literal["skip", "zero"] | None,
        _reading("With zero, a period without a row has the target 0."),
    ]


class _ColumnFlags(TypedDict):
    task: Annotated[
        list[str] | None,
        Option(
            help="The column that names each row's task. Repeat it if several do.",
            show_default="task",
        ),
    ]
    target: Annotated[
        str | None, Option(help="The column to predict.", show_default="target, or else y")
    ]
    time: Annotated[
        str | None, Option(help="The column of dates or numbers that orders each task's rows.")
    ]
    groups: Annotated[
        list[str] | None,
        Option(help="Columns whose levels each get a shrunken effect.", metavar="A,B"),
    ]
    weight: Annotated[str | None, Option(help="The column that divides each row's noise variance.")]
    exposure: Annotated[
        str | None, Option(help="The column that the target's mean is proportional to.")
    ]
    trials: Annotated[
        str | None, Option(help="The column that the target counts successes out of.")
    ]
    name: Annotated[str | None, Option(help="A label for the dataset; by default the file's name.")]
    features: Annotated[
        list[str] | None, _reading("Use only these columns as features, in this order.", "A,B")
    ]
    ignore: Annotated[list[str] | None, _reading("Columns to leave out.", "A,B")]
    categorical: Annotated[
        list[str] | None, _reading("Columns to read as labels, even if they hold numbers.", "A,B")
    ]
    exact: Annotated[
        list[str] | None, _reading("Columns whose levels differ by case or punctuation.", "A,B")
    ]
    missing: Annotated[
        Literal["drop", "keep", "error"] | None,
        _reading("For a row that lacks a number. By default drop, and keep for flexible."),
    ]
    dates: Annotated[
        bool | None, _reading("Use date columns as features. By default only for flexible.")
    ]
    positive: Annotated[
        str | None, _reading("For a target of two words: the one that counts as 1.")
    ]


class Upload(_ColumnFlags, Shape, Dialect):
    pass


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Makes a flag of each field of a `TypedDict` parameter, and gathers them again for a call."""
    parameters, groups = [], {}
    for parameter in inspect.signature(command).parameters.values():
        if is_typeddict(parameter.annotation):
            fields = get_type_hints(parameter.annotation, include_extras=True)
            groups[parameter.name] = list(fields)
            parameters += [
                parameter.replace(name=name, annotation=annotation, default=None)
                for name, annotation in fields.items()
            ]
        else:
            parameters.append(parameter)

    @wraps(command)
    def gathering(**flags: Any) -> None:
        gathered = {group: {n: flags.pop(n) for n in names} for group, names in groups.items()}
        command(**flags, **gathered)

    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])
    gathering.__signature__ = signature  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathering


def as_flags(message: str, **renamed: str) -> str:
    """A message of the service, with options such as `ignore=Row ID` as they are typed here."""

    def flag(found: re.Match[str]) -> str:
        name, value = found.groups()
        if name not in {*Upload.__annotations__, *_SWITCHES, *_OTHERS, *renamed}:
            return found[0]
        written = renamed.get(name, name).replace("_", "-")
        if value is None or name in _SWITCHES:
            return f"`--{'no-' * (value == 'false')}{written}`"
        return f"`--{written}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}`"

    message = _VERSIONS.sub(r"`fewfit models \1`", _OPTION.sub(flag, message))
    return _LIST.sub(r"`fewfit \1`", message)
