"""The file that holds a pipeline: a zip of JSON and of NumPy's .npy arrays, with no pickle.

    fewfit.json     the format's number, where it came from, and `Pipeline.to_saved`'s description
    model/NAME.npy  each of `Model.to_arrays`
    tasks/K.json    for K = 0, 1, …: the id, the number of rows and the solver of some tasks
    tasks/K.npy     their encoded rows, task after task, with the target as the last column

Tasks come in parts so that the service can write more of them than it holds in memory.
"""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, NonNegativeInt, TypeAdapter, ValidationError

from fewfit.errors import InputError, Notice
from fewfit.features.spelling import show
from fewfit.pipeline.known import TaskRows

File = str | os.PathLike[str] | IO[bytes]
Arrays = Mapping[str, NDArray[Any]]

# Format 2 may mark unknown cells in the tasks' rows. An archive that has none is of format 1.
FORMAT = 2
MANIFEST = "fewfit.json"
# What an archive may take once it is unpacked, unless the caller allows more.
MAX_BYTES = 1 << 30
# Parsed JSON takes many times the memory of its text, so it has a lower limit of its own.
MAX_JSON_BYTES = 1 << 25
PART_CELLS, PART_TASKS = 4_000_000, 10_000


class ArchiveError(InputError):
    """A file that cannot be loaded.

    Its `code` is `not_an_archive`, `damaged_archive`, `newer_format` or `too_large`.
    """


class _Manifest(BaseModel):
    format: int
    source: dict[str, Any]
    pipeline: dict[str, Any]
    arrays: list[str]
    task_parts: NonNegativeInt


class _Task(BaseModel):
    id: str
    rows: NonNegativeInt
    solver: Literal["posterior", "least_squares"]
    refusal: Notice | None = None


_TASKS = TypeAdapter(list[_Task])


@dataclass(frozen=True)
class Contents:
    description: Mapping[str, Any]
    arrays: Arrays
    tasks: Mapping[str, TaskRows]


def write(
    file: File,
    description: Mapping[str, Any],
    arrays: Arrays,
    tasks: Iterable[tuple[str, TaskRows]] = (),
    source: Mapping[str, Any] | None = None,
) -> None:
    """The same contents give the same bytes. `source` is for people, and is not loaded."""
    opened = replacing(file) if isinstance(file, str | os.PathLike) else nullcontext(file)
    with opened as out, zipfile.ZipFile(out, "w") as archive:
        for name, array in arrays.items():
            _write_array(archive, f"model/{name}.npy", array)
        n_parts, has_marks = 0, False
        for part in _parts(tasks):
            heads = [
                _Task(id=i, rows=len(t.y), solver=t.solver, refusal=t.refusal) for i, t in part
            ]
            x, y = np.concatenate([t.x for _, t in part]), np.concatenate([t.y for _, t in part])
            listed = _TASKS.dump_json(heads, exclude_none=True)
            archive.writestr(_member(f"tasks/{n_parts}.json"), listed)
            _write_array(archive, f"tasks/{n_parts}.npy", np.column_stack([x, y]))
            n_parts, has_marks = n_parts + 1, has_marks or not np.isfinite(x).all()
        manifest = _Manifest(
            format=FORMAT if has_marks else 1,
            source=dict(source or {}),
            pipeline=dict(description),
            arrays=list(arrays),
            task_parts=n_parts,
        )
        archive.writestr(_member(MANIFEST), manifest.model_dump_json(indent=1))


@contextmanager
def read(file: File, max_bytes: int) -> Iterator[Contents]:
    """An archive's contents. If they fail inside the `with` block, the archive is damaged too."""
    if isinstance(file, str | os.PathLike):
        with Path(file).open("rb") as opened, read(opened, max_bytes) as contents:
            yield contents
        return
    name = getattr(file, "name", None)
    label = show(Path(name).name) if isinstance(name, str) else "The file"
    _check_size(label, file.seek(0, os.SEEK_END), max_bytes)
    _check_kind(label, file)
    try:
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            _check_size(label, unpacked, max_bytes)
            yield _contents(archive, _read_manifest(label, archive))
    except ArchiveError:
        raise
    except _DAMAGE as error:
        message = f"{label} is damaged ({_cause(error)}). Export or copy it again."
        raise ArchiveError(message, "damaged_archive") from error


# zipfile raises a RuntimeError for an encrypted member, and an OSError for a wrong offset.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError),
    *(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
)


def _cause(error: Exception) -> str:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return f"{'.'.join(map(str, first['loc']))}: {first['msg']}"[:200]
    if isinstance(error, KeyError):
        return f"it lacks {error}"[:200]
    return "it is cut short" if "not a zip" in str(error) else str(error).rstrip(".")[:200]


def _check_size(label: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        message = (
            f"{label} is too large: it takes {size:,} bytes once loaded, and the limit is "
            f"{max_bytes:,}. If you trust it, raise `max_bytes`."
        )
        raise ArchiveError(message, "too_large")


def _check_kind(label: str, file: IO[bytes]) -> None:
    file.seek(0)
    start = file.read(2)
    if start != b"PK":
        # What curl saves when the service refuses.
        hint = " It holds JSON, perhaps the service's error." if start.startswith(b"{") else ""
        raise _foreign(label, hint)


def _foreign(label: str, hint: str = "") -> ArchiveError:
    message = (
        f"{label} is not a fewfit archive.{hint} `fewfit export` or `Pipeline.save` makes one."
    )
    return ArchiveError(message, "not_an_archive")


def _read_manifest(label: str, archive: zipfile.ZipFile) -> _Manifest:
    if MANIFEST not in archive.namelist():
        raise _foreign(label)
    fields = json.loads(_read_json(archive, MANIFEST))
    if fields["format"] > FORMAT:
        raise newer(fields["format"], FORMAT)
    return _Manifest.model_validate(fields)


def newer(found: int, known: int) -> ArchiveError:
    message = (
        f"A newer release wrote this archive, in format {found}. This one reads up to format "
        f"{known}. Upgrade fewfit."
    )
    return ArchiveError(message, "newer_format")


def _contents(archive: zipfile.ZipFile, manifest: _Manifest) -> Contents:
    n_files = sum(not member.is_dir() for member in archive.infolist())
    if n_files != (expected := 1 + len(manifest.arrays) + 2 * manifest.task_parts):
        raise ValueError(f"it has {n_files:,} files, not {expected:,}")
    arrays = {name: _read_array(archive, f"model/{name}.npy") for name in set(manifest.arrays)}
    tasks, width = {}, len(arrays["x_scale"]) + len(arrays.get("carried", ()))
    for part in range(manifest.task_parts):
        heads = _TASKS.validate_json(_read_json(archive, f"tasks/{part}.json"))
        rows, stop = _read_array(archive, f"tasks/{part}.npy", has_marks=manifest.format > 1), 0
        if rows.shape != (sum(head.rows for head in heads), 1 + width):
            raise ValueError("its tasks' rows have the wrong shape")
        for head in heads:
            own = rows[stop : (stop := stop + head.rows)]
            tasks[head.id] = TaskRows(own[:, :-1], own[:, -1], head.solver, head.refusal)
    return Contents(manifest.pipeline, arrays, tasks)


def _open(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Only for these two kinds of compression does zipfile bound what one read unpacks."""
    if name not in archive.NameToInfo:
        raise KeyError(name)
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is not compressed by deflate")
    return archive.open(name)


def _read_json(archive: zipfile.ZipFile, name: str) -> bytes:
    with _open(archive, name) as member:
        if (size := archive.getinfo(name).file_size) > MAX_JSON_BYTES:
            message = f"The archive is too large: its {name} unpacks to {size:,} bytes."
            raise ArchiveError(message, "too_large")
        return member.read(size + 1)


def _read_array(archive: zipfile.ZipFile, name: str, *, has_marks: bool = False) -> NDArray[Any]:
    """NumPy would allocate whatever a header claims, so the claim is checked first."""
    with _open(archive, name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biufSU":
            raise ValueError(f"{name} holds neither numbers nor text")
        if member.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size:
            raise ValueError(f"{name} is not of the size that its header gives")
    with _open(archive, name) as member:
        array: NDArray[Any] = np.lib.format.read_array(member, allow_pickle=False)
    if dtype.kind == "f" and np.isnan(array[..., -1] if has_marks else array).any():
        raise ValueError(f"{name} holds NaN")
    return array


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)  # dated 1980
    member.compress_type, member.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return member


def _write_array(archive: zipfile.ZipFile, name: str, array: NDArray[Any]) -> None:
    with archive.open(_member(name), "w", force_zip64=array.nbytes > MAX_BYTES) as member:
        np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def _parts(tasks: Iterable[tuple[str, TaskRows]]) -> Iterator[list[tuple[str, TaskRows]]]:
    part, cells = [], 0
    for id_, rows in tasks:
        part.append((id_, rows))
        cells += rows.x.size + rows.y.size
        if cells >= PART_CELLS or len(part) == PART_TASKS:
            yield part
            part, cells = [], 0
    if part:
        yield part


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file to write to. `path` keeps its old contents until the new ones are whole."""
    final = Path(path)
    if final.exists() and not final.is_file():  # a pipe or a device must not be replaced
        with final.open("wb") as out:
            yield out
        return
    final = final.resolve()
    partial = final.with_name(f"{final.name}.{os.urandom(4).hex()}.partial")
    try:
        with partial.open("wb") as out:
            yield out
        partial.replace(final)
    except OSError as error:
        error.filename = os.fspath(path)  # the caller does not know the partial file
        raise
    finally:
        partial.unlink(missing_ok=True)
