import io
import itertools

import pytest
import xlsxwriter

from fewfit_service.reading import read_table
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.reading import ReadOptions


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes under a name that says nothing; gives its path and a scratch folder."""
    numbers = itertools.count()

    def save(content):
        scratch = tmp_path / str(next(numbers))
        scratch.mkdir()
        path = scratch / "upload"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path, scratch

    return save


@pytest.fixture
def read(saved):
    def read(content, limits=None, **options):
        path, scratch = saved(content)
        return read_table(path, ReadOptions(**options), Settings(**limits or {}), scratch)

    return read


@pytest.fixture
def refusal(read, tmp_path):
    """The error for a file that must be refused."""

    def refusal(content, limits=None, **options):
        with pytest.raises(ServiceError) as caught:
            read(content, limits, **options)
        assert str(tmp_path) not in caught.value.problem.model_dump_json()
        return caught.value

    return refusal


@pytest.fixture
def workbook():
    """The bytes of an xlsx file, from the rows of each sheet."""

    def workbook(**sheets):
        out = io.BytesIO()
        with xlsxwriter.Workbook(out, {"default_date_format": "yyyy-mm-dd"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
                    sheet.write_row(number, 0, row)
        return out.getvalue()

    return workbook
