"""A folder that many workers write to, and that can be removed for good while they still do."""

from contextlib import suppress
from dataclasses import dataclass

from fewfit_service.objects.place import Place
from fewfit_service.wire.errors import ConflictError

MARK = "_fewfit"


@dataclass(frozen=True)
class Workspace:
    """Dask cannot stop a task that has started, so one may write after its job was cleaned up.

    Hence the folder holds a mark. Removal deletes the mark first, and a writer looks for it last.
    So either the removal sees the file, or its writer sees no mark and deletes the file itself.
    """

    folder: Place

    def open(self) -> None:
        parents = self.folder.make_folder()
        (self.folder / MARK).write(str(parents).encode())

    def write(self, name: str, data: bytes, *, durable: bool = True) -> None:
        file = self.folder / name
        with suppress(FileNotFoundError):
            file.write(data, durable=durable)
        if not (self.folder / MARK).exists():
            file.delete()
            raise removed(self.folder)

    def remove(self) -> None:
        """Delete it, with any parents that were made for it and hold nothing else."""
        self.folder.delete_folder(self.close())

    def close(self) -> int:
        """Delete it alone. Returns how many parents were made for it."""
        mark, parents = self.folder / MARK, 0
        with suppress(FileNotFoundError, ValueError):
            if mark.exists():
                parents = int(mark.read())
                mark.delete()
        self.folder.delete_folder()
        return parents


def removed(place: Place, code: str = "folder_removed") -> ConflictError:
    detail = f"{place.url} was removed, or some Dask worker does not share its disk."
    return ConflictError(code, detail)
