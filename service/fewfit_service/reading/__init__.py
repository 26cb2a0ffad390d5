"""Users' files and JSON rows to typed columns.

A file is told by its content and opened as batches of cells (`formats`, `source`). One pass counts
the kinds of cell in each column (`survey`), the counts decide how each is read (`kinds`), and a
second pass reads them (`convert` for training, `queries` for scoring). Only the typed columns are
ever held whole.
"""

from fewfit_service.reading.cells import rows_to_frame, task_id
from fewfit_service.reading.export import write_scores
from fewfit_service.reading.queries import Queries, read_queries, read_rows
from fewfit_service.reading.source import check_features
from fewfit_service.reading.table import Table, read_table

__all__ = [
    "Queries",
    "Table",
    "check_features",
    "read_queries",
    "read_rows",
    "read_table",
    "rows_to_frame",
    "task_id",
    "write_scores",
]
