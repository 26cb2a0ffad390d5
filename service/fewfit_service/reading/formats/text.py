"""Find the encoding of a text file."""

import codecs
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import charset_normalizer
import numpy as np

from fewfit import Notice
from fewfit.features.spelling import show
from fewfit_service.reading.source import CELL_BYTES, RawFile, no_rows
from fewfit_service.wire.errors import Fault, ServiceError

_CHUNK = 1 << 20
_SAMPLE = 1 << 16
_BOMS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("mac_roman", "cp850", "koi8_r", "gb18030", "big5", "cp932", "euc_jp", "cp949"),
]
# Read as cp1252, other code pages give rare signs, runs of accents, or signs inside words.
_NOT_WESTERN = re.compile(
    r"[\ufffdƒ†‡ˆ‹›˜¤¦¨¬¯¸Ÿ‚]|[^\x00-\x7f\xa0]{4}|(?<![A-Za-z])[À-ÿ]{3}|[A-Za-z][³¹£¥¼½¾][a-z]"
)
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c]")


@dataclass(frozen=True)
class Text:
    """A file that is known to decode."""

    path: Path
    encoding: str
    warnings: list[Notice]

    def open(self) -> TextIO:
        """The text, in which every kind of line end reads as \\n."""
        return self.path.open(encoding=self.encoding)

    def head(self, size: int = _SAMPLE) -> str:
        with self.open() as file:
            return file.read(size)


def open_text(raw: RawFile) -> Text:
    path = raw.path
    with path.open("rb") as file:
        start = file.read(_SAMPLE)
    if not start:
        raise no_rows()
    _check_cells(raw)
    marked = next((name for bom, name in _BOMS.items() if start.startswith(bom)), None)
    given = _checked(raw.dialect.encoding) if raw.dialect.encoding else None
    declared = marked or given or _wide_encoding(start)
    if not declared and len(_CONTROL.findall(start.decode("latin-1"))) > len(start) / 20 + 1:
        detail = "The file is not text, nor xlsx, Parquet or npz. Send a table in one of those."
        raise ServiceError(422, "unsupported_format", detail)
    encoding, warnings = declared or "utf-8", []
    line = _first_bad_line(path, encoding)
    if line and not declared and (guess := _guess(path)):
        encoding, warnings = guess[0], [guess[1]]
        line = _first_bad_line(path, encoding)
    if line:
        detail = (
            f"Line {line} is not valid {encoding.removesuffix('-sig')}: the file is truncated, "
            "or not all in that encoding. Set `encoding`, or save the file as UTF-8."
        )
        raise ServiceError(422, "invalid_encoding", detail, [Fault(row=line, message=detail)])
    return Text(path, encoding, warnings)


def _check_cells(raw: RawFile) -> None:
    """Refuse text with too many cells by counting separators, which is quicker than parsing."""
    if raw.path.stat().st_size * CELL_BYTES <= raw.room:
        return
    counts: Counter[int] = Counter()
    with raw.path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            codes = np.frombuffer(chunk, np.uint8)
            counts.update({byte: int(np.count_nonzero(codes == byte)) for byte in b",;\t|\r\n"})
            raw.check_room(max(counts.values()) * CELL_BYTES)


def _checked(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
        io.TextIOWrapper(io.BytesIO(), name)  # refuses codecs that do not give text, such as zlib
    except (LookupError, ValueError):
        name = None
    if name is None or name in ("idna", "punycode", "undefined", "utf-7") or "escape" in name:
        detail = f"{show(encoding)} is not an `encoding`. Try utf-8, utf-16 or cp1252."
        raise ServiceError(422, "invalid_option", detail)
    return f"{name}-le" if name in ("utf-16", "utf-32") else name


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 without its mark: digits and separators then leave every other byte zero."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_bad_line(path: Path, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    with path.open("rb") as file:
        try:
            while chunk := file.read(_CHUNK):
                line += decoder.decode(chunk).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].count(b"\n")
    return None


def _guess(path: Path) -> tuple[str, Notice] | None:
    """The code page of a file that is not UTF-8; None if it is UTF-8 with stray bytes."""
    sample = _words_with_high_bytes(path)
    as_utf8 = sample.decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    if sum(char > "\x7f" for char in as_utf8) >= 2 * broken:
        return None
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        encoding = "cp1252"
    else:
        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else "cp1252"
    example = sample.split(b"\n")[0].decode(encoding, "replace")
    message = (
        f"The file is not UTF-8, and was read as {encoding}. If {show(example)} is misspelt, "
        "set `encoding`."
    )
    return encoding, Notice("encoding_guessed", message, remedies=("encoding",))


def _words_with_high_bytes(path: Path) -> bytes:
    """Distinct cells that are not ASCII, one a line. ASCII cells would dilute the sample."""
    words: dict[bytes, None] = {}
    with path.open("rb") as file:
        chunks = (c for c in iter(lambda: file.read(_SAMPLE), b"") if not c.isascii())
        for _, chunk in zip(range(16), chunks, strict=False):
            cells = re.split(rb"[,;\t\r\n]", chunk)
            words.update((cell[:200], None) for cell in cells if not cell.isascii())
    return b"\n".join(list(words)[:2_000])
