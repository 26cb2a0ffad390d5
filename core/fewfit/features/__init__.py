"""Named rows to the matrix that a model reads, on NumPy alone.

Dicts and lists (`rows`) and data frames (`frames`) are read as `Columns`. Each kind of column has a
term (`terms/`) that fills some columns of the matrix, and the `Encoder` strings the terms together.
"""

from fewfit.features.columns import Frame, Rows
from fewfit.features.encoder import Encoder
from fewfit.features.encodings import UnknownLevel
from fewfit.features.feature import Dates, Feature
from fewfit.features.spelling import CellError, RowError

__all__ = ["CellError", "Dates", "Encoder", "Feature", "Frame", "RowError", "Rows", "UnknownLevel"]
