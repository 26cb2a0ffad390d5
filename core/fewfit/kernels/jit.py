"""Compile a kernel once, for the types in its annotations, and keep it on disk."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numba
from numba import types

from fewfit.arrays import Floats, Ints

# Inputs are typed read-only, so that one compiled version takes writable arrays too.
In1 = Annotated[Floats, types.Array(types.float64, 1, "C", readonly=True)]
In2 = Annotated[Floats, types.Array(types.float64, 2, "C", readonly=True)]
In3 = Annotated[Floats, types.Array(types.float64, 3, "C", readonly=True)]
Out1 = Annotated[Floats, types.Array(types.float64, 1, "C")]
Out2 = Annotated[Floats, types.Array(types.float64, 2, "C")]
Out3 = Annotated[Floats, types.Array(types.float64, 3, "C")]
Offsets = Annotated[Ints, types.Array(types.int64, 1, "C", readonly=True)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, to reveal divergence.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

# numba's cache notices changes only in a kernel's own file, and these are compiled into it too.
_SHARED = [Path(__file__).with_name(f"{name}.py") for name in ("jit", "lanes", "rows")]
_CHECKSUM = zlib.crc32(b"".join(path.read_bytes() for path in _SHARED))

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that Python calls. It runs without the GIL and checks no bounds."""
    hints = get_type_hints(function, include_extras=True)
    del hints["return"]
    signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())
    function.__qualname__ += f"_{_CHECKSUM:x}"  # which names its files in the cache
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # Neither NUMBA_CACHE_DIR, the package's folder nor the user's cache can be written.
        compiled = numba.njit(**_OPTIONS)(function)
    compiled.compile(signature)
    compiled.disable_compile()
    return cast(F, compiled)


def inline(function: F) -> F:
    """Compile a helper into the kernels that call it.

    Keep it in their file or in `rows.py`: the cache notices changes only there.
    """
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return cast(F, numba.njit(**options)(function))
