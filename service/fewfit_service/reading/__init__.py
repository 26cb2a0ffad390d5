"""Users' files and JSON rows to typed columns.

`formats` recognises a file by its content, and opens it as a `source.Source`: batches of cells.
`wide` makes rows of a sheet's periods, `cleaning` drops what is layout, and `gap_codes` empties
cells. A first pass counts the kinds of cell in each column (`survey`), and the counts decide how
each is read (`kinds`). A second pass parses the cells (`cells`): `table` and `convert` do that for
training, and `queries` for scoring. Only the typed columns are ever held whole. `periods` then adds
the rows of `absent=zero`.
"""

from fewfit_service.reading.cells import rows_to_frame
from fewfit_service.reading.export import write_scores
from fewfit_service.reading.queries import Queries, read_queries, read_rows
from fewfit_service.reading.roles import task_id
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
