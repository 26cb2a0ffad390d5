"""Named arrays as bytes: NumPy's npz, with a format version and without pickle."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fewfit_service.wire.errors import ConflictError

FORMAT = 1


def pack(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    buffer = io.BytesIO()
    # The bit masks of trees shrink tenfold. Compressing floats would only take time.
    has_masks = any(array.dtype == np.uint32 for array in arrays.values())
    save = np.savez_compressed if has_masks else np.savez
    save(buffer, allow_pickle=False, fewfit_format=np.array(FORMAT), **arrays)
    return buffer.getvalue()


def unpack(data: bytes) -> dict[str, NDArray[Any]]:
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        arrays = dict(file)
    if arrays.pop("fewfit_format") > FORMAT:
        detail = "This was stored by a newer release of fewfit. Upgrade this service."
        raise ConflictError("newer_format", detail)
    return arrays
