"""Named rows to the matrix that a model reads, on NumPy alone.

Dicts, lists and data frames are all read as `Columns`. Each kind of feature has an `Encoding`,
which fills some columns of the matrix. The `Encoder` puts the encodings side by side, and learns
what they need from a `Summary` of the training rows.
"""

from fewfit.features.columns import Frame, NamedRows
from fewfit.features.date_formats import period_columns
from fewfit.features.encoder import Encoder
from fewfit.features.encodings import UnknownLevel
from fewfit.features.feature import Dates, Feature
from fewfit.features.spelling import CellError, RowError
from fewfit.features.timeline import Timeline

Rows = NamedRows  # its name in release 0.2.0

__all__ = [
    "CellError",
    "Dates",
    "Encoder",
    "Feature",
    "Frame",
    "NamedRows",
    "RowError",
    "Rows",
    "Timeline",
    "UnknownLevel",
    "period_columns",
]
