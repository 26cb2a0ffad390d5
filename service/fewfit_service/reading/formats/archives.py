"""gzip and zip, unpacked no further than the limit."""

import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import IO

from fewfit_service.reading.source import RawFile, check_size, unreadable

_CHUNK = 1 << 20
_MAX_MEMBERS = 10_000
_DAMAGE = (
    EOFError,
    NotImplementedError,
    OverflowError,
    ValueError,
    gzip.BadGzipFile,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True)
class Zip:
    raw: RawFile
    file: zipfile.ZipFile

    @property
    def names(self) -> list[str]:
        """The files in the archive, without the ones that macOS adds."""
        names = self.file.namelist()
        return [n for n in names if not (n.startswith("__MACOSX/") or n.endswith(("/", "_Store")))]

    def extract(self, name: str) -> Path:
        with self.file.open(name) as member:
            return _unpack(member, self.raw)

    def verify(self) -> None:
        """Read every member, which fails on its checksum if it is longer than it claims."""
        for info in self.file.infolist():
            with self.file.open(info) as member:
                while member.read(_CHUNK):
                    pass


def gunzip(raw: RawFile) -> Path:
    try:
        with gzip.open(raw.path) as packed:
            return _unpack(packed, raw)
    except _DAMAGE:
        raise unreadable("The gzip file is truncated or damaged. Send it again.") from None


@contextmanager
def open_zip(raw: RawFile) -> Iterator[Zip]:
    """An archive whose members claim to fit the limit. zipfile never reads past that claim."""
    damaged = unreadable(
        "The file starts as a zip archive (as xlsx and npz do), but is truncated, damaged or "
        "encrypted. Save it and send it again."
    )
    if _count_members(raw.path) > _MAX_MEMBERS:
        raise unreadable(f"The archive holds more than {_MAX_MEMBERS:,} files. Send one table.")
    try:
        with zipfile.ZipFile(raw.path) as file:
            members = file.infolist()
            size = sum(member.file_size for member in members)
            check_size(size, "the file after decompression", raw.settings)
            # zipfile inflates the other methods without bound, before it applies the claim.
            methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            if any(
                m.compress_type not in methods or m.flag_bits & 1 or m.header_offset < 0
                for m in members
            ):
                raise damaged
            yield Zip(raw, file)
    except _DAMAGE:
        raise damaged from None


def _count_members(path: Path) -> int:
    """About how many entries the directory has. zipfile would build an object for each."""
    with path.open("rb") as file:
        return sum(chunk.count(b"PK\x01\x02") for chunk in iter(lambda: file.read(_CHUNK), b""))


def _unpack(packed: IO[bytes] | BufferedIOBase, raw: RawFile) -> Path:
    with tempfile.NamedTemporaryFile(dir=raw.scratch, delete=False) as out:
        while chunk := packed.read(_CHUNK):
            check_size(out.tell() + len(chunk), "the file after decompression", raw.settings)
            out.write(chunk)
    return Path(out.name)
