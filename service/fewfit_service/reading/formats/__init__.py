"""Recognise a file's format by its content, and open it, or say which format it is and refuse."""

import re
from collections.abc import Sequence
from dataclasses import replace

from fewfit_service.reading.formats.archives import Zip, gunzip, open_zip
from fewfit_service.reading.formats.arrays import open_npz
from fewfit_service.reading.formats.delimited import open_delimited
from fewfit_service.reading.formats.isolated import open_isolated
from fewfit_service.reading.formats.records import looks_like_json, open_json
from fewfit_service.reading.formats.text import open_text
from fewfit_service.reading.source import RawFile, Source, check_size
from fewfit_service.wire.errors import ServiceError

MAGIC_BYTES = 64

_ANY_TABLE = "Send one table as CSV, xlsx, Parquet, JSON or npz."
_FROM_SAS = "Save it as CSV with PROC EXPORT, or with pandas.read_sas(path).to_csv(...)."
_FROM_SPREADSHEET = "Save it as xlsx or CSV."
# Formats that are not read, by their first bytes: what to call each, and how to convert it.
_KINDS = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00-\x08]": (
        "a Stata dataset (.dta)",
        "Save it as CSV with `export delimited`, or with pandas.read_stata(path).to_csv(...).",
    ),
    rb"\$FL[23]|.{40}\w+ SPSS PORT FILE": (
        "an SPSS data file (.sav or .por)",
        "Save it as CSV with File > Export, or with pandas.read_spss(path).to_csv(...).",
    ),
    rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*": ("a SAS transport file (.xpt)", _FROM_SAS),
    rb"\x00{12}\xc2\xea\x81\x60": ("a SAS dataset (.sas7bdat)", _FROM_SAS),
    rb"RD[AXB][23]\n|X\n\x00\x00\x00[\x02\x03]": (
        "saved from R (.rds or .RData)",
        "Save the table as CSV with write.csv(table, path, row.names = FALSE).",
    ),
    rb"MATLAB [0-9.]+ MAT-file": ("a MATLAB file", "Save the table as CSV with writetable."),
    rb"\xd0\xcf\x11\xe0": ("an old .xls workbook, or one with a password", _FROM_SPREADSHEET),
    rb"PARE[\x00-\x08\x0e-\x1f\x80-\xff]": ("encrypted Parquet", "Save it without encryption."),
    rb"\x93NUMPY": ("a single NumPy array", _ANY_TABLE),
    rb"\x80[\x04\x05]\x95|\x80[\x02\x03]c": ("a Python pickle, which is never loaded", _ANY_TABLE),
    rb"ARROW1|FEA1\x00": ("an Arrow file (.feather)", _ANY_TABLE),
    rb"Obj\x01": ("an Avro file", _ANY_TABLE),
    rb"ORC[\x00-\x08\x0e-\x1f\x80-\xff]": ("an ORC file", _ANY_TABLE),
    rb"SQLite format": ("an SQLite database", _ANY_TABLE),
    rb"\x00\x01\x00\x00Standard (?:Jet|ACE) DB": ("an Access database", _ANY_TABLE),
    rb"\x89HDF": ("an HDF5 file", _ANY_TABLE),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _ANY_TABLE),
    rb"%PDF-": ("a PDF", _ANY_TABLE),
    rb"BZh[1-9]1AY": ("compressed with bzip2", _ANY_TABLE),
    rb"\xfd7zXZ": ("compressed with xz", _ANY_TABLE),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _ANY_TABLE),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _ANY_TABLE),
    rb"<!DOCTYPE|<!doctype|<html": ("a web page", _ANY_TABLE),
    rb"<\?xml": ("XML", _ANY_TABLE),
}
_ZIPPED = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file (.ods)",
    "Index/Document.iwa": "an Apple Numbers file",
}


def open_source(raw: RawFile, wrappers: int = 2) -> Source:
    """`wrappers` bounds archives within archives, since one can be made to contain itself."""
    check_size(raw.path.stat().st_size, "the file", raw.settings)
    with raw.path.open("rb") as file:
        magic = file.read(MAGIC_BYTES)
    if magic.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06")) and wrappers < 0:
        raise unsupported("an archive within archives")
    if magic.startswith(b"\x1f\x8b"):
        return open_source(replace(raw, path=gunzip(raw)), wrappers - 1)
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with open_zip(raw) as archive:
            return _open_zipped(raw, archive, wrappers)
    # A CSV may start with a column named PAR1; Parquet goes on with a byte that is not text.
    if magic.startswith(b"PAR1") and magic[4:5] < b" " and magic[4:5] not in (b"\t", b"\n", b"\r"):
        return open_isolated("parquet", raw)
    refuse_foreign(magic)
    text = open_text(raw)
    source = open_json(raw, text) if looks_like_json(text) else open_delimited(raw, text)
    return replace(source, warnings=text.warnings + source.warnings)


def _open_zipped(raw: RawFile, archive: Zip, wrappers: int) -> Source:
    names = archive.names
    if "xl/workbook.xml" in names:
        archive.verify()
        return open_isolated("workbook", raw)
    if names and all(name.endswith(".npy") for name in names):
        return open_npz(raw, archive)
    refuse_foreign_zip(names)
    if len(names) != 1:
        raise unsupported(f"a zip archive of {len(names):,} files, and not an xlsx workbook")
    return open_source(replace(raw, path=archive.extract(names[0])), wrappers - 1)


def refuse_foreign(magic: bytes) -> None:
    for start, (kind, remedy) in _KINDS.items():
        if re.match(start, magic, re.DOTALL):
            raise unsupported(kind, remedy)


def refuse_foreign_zip(names: Sequence[str]) -> None:
    for member, kind in _ZIPPED.items():
        if member in names:
            raise unsupported(kind, _FROM_SPREADSHEET)


def unsupported(kind: str, remedy: str = _ANY_TABLE) -> ServiceError:
    return ServiceError(422, "unsupported_format", f"The file is {kind}. {remedy}")
