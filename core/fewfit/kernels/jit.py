"""How kernels are compiled and cached, and the small products that several of them inline.

Kernels are plain loops, which LLVM vectorises if the innermost one runs along a contiguous axis
and starts at 0. From any other start, numba's check for a negative index prevents that.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic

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

# Sums may be reordered, so that loops vectorise. NaN and infinity still propagate, since they are
# how a fit notices that it has diverged.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

# numba's cache notices changes only in a kernel's own file, but this file is compiled into it too.
_CHECKSUM = zlib.crc32(Path(__file__).read_bytes())

# In floats: the size of a cache line, and how far ahead of its row a pass asks for memory.
_CACHE_LINE, _READ_AHEAD = 8, 1024
# How many rows `matvec` and `add_rows` take at once. Their loops are written out for this number.
UNROLL = 5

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

    Keep it in their file or in this one: the cache notices changes only there.
    """
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return cast(F, numba.njit(**options)(function))


def _emit_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Emit LLVM's prefetch instruction for one cell of an array. numba has no function for it."""
    array, cell = arguments
    data = context.make_array(signature.args[0])(context, builder, array).data
    read, into_l1, as_data = map(ir.IntType(32), (0, 3, 1))
    operands = [builder.gep(data, [cell]), read, into_l1, as_data]
    kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
    builder.call(builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), operands)


_prefetch: Any = intrinsic(lambda _, array, cell: (types.void(array, cell), _emit_prefetch))


@inline
def read_ahead(rows: Floats) -> None:
    """Ask memory for the cells that a pass over a large matrix will reach soon after these rows.

    It is only a hint and reads nothing, so it is safe at the end of the matrix.
    docs/performance.md gives its gain.
    """
    for j in range(0, rows.size, _CACHE_LINE):
        _prefetch(rows, j + _READ_AHEAD)


@inline
def dot(row: In1, vector: In1) -> float:
    """row · vector."""
    total = 0.0
    for j in range(len(vector)):
        total += row[j] * vector[j]
    return total


@inline
def scale(out: Out1, factor: float, row: In1) -> None:
    """out[: len(row)] = factor * row."""
    for j in range(len(row)):
        out[j] = factor * row[j]


@inline
def matvec(rows: In2, vector: In1, out: Out1) -> None:
    """out[: len(rows)] = rows @ vector. For so few rows, a call to BLAS would cost more."""
    last = len(rows) - 1
    # Five rows share each load from `vector`. The last row is repeated to fill a group.
    for i in range(0, len(rows), UNROLL):
        i1, i2, i3, i4 = min(i + 1, last), min(i + 2, last), min(i + 3, last), min(i + 4, last)
        a = b = c = d = e = 0.0
        for j in range(len(vector)):
            a += rows[i, j] * vector[j]
            b += rows[i1, j] * vector[j]
            c += rows[i2, j] * vector[j]
            d += rows[i3, j] * vector[j]
            e += rows[i4, j] * vector[j]
        out[i], out[i1], out[i2], out[i3], out[i4] = a, b, c, d, e


@inline
def add_rows(out: Out1, factors: In1, rows: In2, start: int) -> None:
    """out[start:] += factors @ rows[: len(factors), start : len(out)]."""
    count, columns = len(factors), range(np.uint64(start), np.uint64(len(out)))
    # Five rows share each load and store of `out`.
    for i in range(0, count - UNROLL + 1, UNROLL):
        a, b, c, d, e = factors[i], factors[i + 1], factors[i + 2], factors[i + 3], factors[i + 4]
        for j in columns:
            some = a * rows[i, j] + b * rows[i + 1, j] + c * rows[i + 2, j]
            out[j] += some + d * rows[i + 3, j] + e * rows[i + 4, j]
    for i in range(count - count % UNROLL, count):
        a = factors[i]
        for j in columns:
            out[j] += a * rows[i, j]
