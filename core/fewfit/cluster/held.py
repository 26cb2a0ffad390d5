"""How values lie on a worker: so that Dask knows their size, and can move them or spill them."""

import io
import pickle
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fewfit.tasks import Tasks

# Beside x and y, a task has an id that may be a string, a size and an offset. A row has its owner.
_TASK_BYTES, _ROW_BYTES = 80, 8


@dataclass(frozen=True, eq=False)
class HeldTasks:
    """The partitions that one Dask task works on, by their numbers. Empty ones are left out."""

    parts: dict[int, Tasks]

    def __sizeof__(self) -> int:
        return sum(
            part.x.nbytes + part.y.nbytes + part.n_tasks * _TASK_BYTES + part.n_rows * _ROW_BYTES
            for part in self.parts.values()
        )

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {n: (t.x, t.y, t.offsets, t.ids, t.roles) for n, t in self.parts.items()}
        return _restore, (fields,)


def _restore(fields: dict[int, tuple[Any, ...]]) -> HeldTasks:
    parts = {
        number: Tasks(_usable(x), _usable(y), _usable(offsets), ids, roles)
        for number, (x, y, offsets, ids, roles) in fields.items()
    }
    return HeldTasks(parts)


@dataclass(frozen=True, eq=False)
class HeldValues:
    """A value for each partition of a `HeldTasks`, less any reference to the partition itself.

    An iteration's state refers to its rows. Dask would count them again for each state, and write
    them to disk again. The values' own arrays are not copied: they stay outside the pickle.
    """

    pickled: bytes
    arrays: list[NDArray[np.uint8]]

    @classmethod
    def of(cls, values: dict[int, Any], held: HeldTasks) -> Self:
        file, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        pickler = _Pickler(file, protocol=5, buffer_callback=buffers.append)
        pickler.numbers = {id(part): number for number, part in held.parts.items()}
        pickler.dump(values)
        return cls(file.getvalue(), [np.frombuffer(each.raw(), np.uint8) for each in buffers])

    def values(self, held: HeldTasks) -> dict[int, Any]:
        unpickler = _Unpickler(io.BytesIO(self.pickled), buffers=map(_usable, self.arrays))
        unpickler.parts = held.parts
        return dict(unpickler.load())

    def __sizeof__(self) -> int:
        return len(self.pickled) + sum(array.nbytes for array in self.arrays)


class _Pickler(pickle.Pickler):
    numbers: dict[int, int]

    def persistent_id(self, obj: object) -> int | None:
        return self.numbers.get(id(obj))


class _Unpickler(pickle.Unpickler):
    parts: dict[int, Tasks]

    def persistent_load(self, pid: int) -> Tasks:
        return self.parts[pid]


def _usable(array: NDArray[Any]) -> NDArray[Any]:
    """The kernels need aligned and writable arrays, unlike some from a disk or a wire."""
    return array if array.flags.writeable and array.ctypes.data % 8 == 0 else array.copy()
