"""Which files of a folder hold its rows, as the tool that wrote them means it.

Delta, Iceberg and Hudi keep replaced rows beside live ones, so their tables are refused by name.
Databricks and Spark's streaming list the files that they committed, and only those are read.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

from fewfit.features.spelling import show
from fewfit_service.objects import Entry, Place, allowed, within
from fewfit_service.objects.places import DeniedError
from fewfit_service.wire.errors import InvalidError, NotFoundError

# The folder in which each format keeps the log of a table.
_LOGS = {"_delta_log": "a Delta table", ".hoodie": "a Hudi table"}
_ICEBERG = "an Iceberg table"
_ICEBERG_FILE = re.compile(r".*\.metadata\.json(\.gz)?|.*\.avro|version-hint\.text")
# Hadoop's committer holds a job's files here, and moves them out one by one when it ends.
_UNFINISHED = "_temporary"
_STREAM_LOG = "_spark_metadata"
_TRANSACTION = re.compile(r"-tid-(\d+)-")


def list_files(url: str, field: str, roots: Sequence[str]) -> list[Entry]:
    """The files that a job's `field` names, by name. No link leads out of the roots.

    As in Spark, an empty file is not data, and nor is a name that starts with `_` or `.`.
    """
    markers: defaultdict[Place, set[str]] = defaultdict(set)

    def visit(name: str, place: Place) -> bool:
        parts = name.split("/")
        _check_inside(parts, field)
        for depth, part in enumerate(parts):
            if part.startswith(("_", ".")) and "=" not in part:
                markers[type(top)((*top.parts, *parts[:depth]))].add(part)
                return False
        within(place, f"{show(name)} in `{field}`", roots)
        return True

    top = allowed(url, field, roots)
    _check_above(top, field)
    for folder in _tables_above(top):
        if any(_names(folder / _UNFINISHED)):
            raise _unfinished(f"`{field}` lies beside {_UNFINISHED}, so it")
        if any(_names(folder / _STREAM_LOG)):
            markers[folder].add(_STREAM_LOG)
    found = [entry for entry in top.files(visit) if entry.size]
    commits = {
        folder: _Commits.read(folder, names, field, roots) for folder, names in markers.items()
    }
    found = [entry for entry in found if _is_live(entry.place, commits)]
    if not found:
        raise NotFoundError("no_files", f"There is no Parquet file at or under {url}.")
    found.sort(key=lambda entry: entry.name)
    return [replace(entry, name=entry.name or top.parts[-1]) for entry in found]


def _check_inside(parts: Sequence[str], field: str) -> None:
    """Refuses a path within the source that belongs to a table's log or an unfinished write."""
    for log in _LOGS.keys() & parts:
        raise _table(f"`{field}` holds {log}, so it is", _LOGS[log])
    if parts[-2:-1] == ["metadata"] and _ICEBERG_FILE.fullmatch(parts[-1]):
        raise _table(f"`{field}` holds metadata/{parts[-1]}, so it is", _ICEBERG)
    if _UNFINISHED in parts:
        raise _unfinished(f"`{field}` holds {_UNFINISHED}, so it")


def _check_above(top: Place, field: str) -> None:
    """Refuses a part of a table. A folder that this process may not list is passed over."""
    place = top
    while len(place.parts) > 1:
        name, place = place.parts[-1], place.parent
        for log, table in _LOGS.items():
            if any(_names(place / log)):
                raise _table(f"`{field}` lies inside", table)
        if name == "data" and any(map(_ICEBERG_FILE.fullmatch, _names(place / "metadata"))):
            raise _table(f"`{field}` lies inside", _ICEBERG)


def _tables_above(place: Place) -> Iterator[Place]:
    """The folders of which this is a partition: `sales` for `sales/year=2024`."""
    while len(place.parts) > 1 and "=" in place.parts[-1]:
        yield (place := place.parent)


def _names(folder: Place) -> Iterator[str]:
    with suppress(DeniedError):
        yield from folder.names()


@dataclass(frozen=True)
class _Commits:
    """What the markers in one folder say of the files in it.

    Attributes:
        streamed: The files that a Spark stream has committed, at any depth. None without a stream.
        removed: The files that a later Databricks write replaced.
        pending: The ids of Databricks' transactions that started and never committed.
    """

    streamed: set[str] | None
    removed: set[str]
    pending: set[str]

    @classmethod
    def read(cls, folder: Place, markers: set[str], field: str, roots: Sequence[str]) -> Self:
        def text(name: str) -> bytes:
            return within(folder / name, f"{show(name)} in `{field}`", roots).read()

        def ids(prefix: str) -> set[str]:
            return {name.removeprefix(prefix) for name in markers if name.startswith(prefix)}

        streamed, committed = None, ids("_committed_")
        try:
            removed = {f for n in committed for f in json.loads(text(f"_committed_{n}"))["removed"]}
            if _STREAM_LOG in markers:
                # Each batch has a file of JSON lines, after one that gives the format's version.
                batches = (n for n in (folder / _STREAM_LOG).names() if n[0].isdigit())
                logs = (text(f"{_STREAM_LOG}/{batch}").splitlines()[1:] for batch in batches)
                paths = (json.loads(line)["path"] for log in logs for line in log)
                streamed = {path.rpartition("/")[2] for path in paths}
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise _unfinished(f"The commits in {folder.url} cannot be read, so it") from None
        return cls(streamed, removed, ids("_started_") - committed)


def _is_live(file: Place, commits: Mapping[Place, _Commits]) -> bool:
    name, folder = file.parts[-1], file
    while len((folder := folder.parent).parts):
        if (own := commits.get(folder)) is None:
            continue
        if name in own.removed or not own.pending.isdisjoint(_TRANSACTION.findall(name)):
            return False
        if own.streamed is not None and name not in own.streamed:
            return False
    return True


def _table(finding: str, table: str) -> InvalidError:
    detail = (
        f"{finding} {table}, whose files also hold rows that were since replaced or deleted. "
        "Export the table to a folder of plain Parquet files elsewhere, and name that."
    )
    return InvalidError("not_plain_parquet", detail)


def _unfinished(finding: str) -> InvalidError:
    detail = (
        f"{finding} is still being written, or its writer failed. "
        "Name a finished folder of plain Parquet files."
    )
    return InvalidError("not_plain_parquet", detail)
