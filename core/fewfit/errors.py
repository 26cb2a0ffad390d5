"""What the library raises, and the warnings that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field


class FewfitError(Exception):
    """The root of the library's errors. The message names the cause and the remedy.

    `remedies` are as those of a `Notice`.
    """

    code: str = "error"

    def __init__(self, message: str, code: str | None = None, remedies: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.remedies = tuple(remedies)
        if code is not None:
            self.code = code


class InputError(FewfitError, ValueError):
    """The data or the options cannot be used as given."""

    code = "invalid_input"


class FitError(FewfitError):
    """A fit broke down on valid input."""

    code = "fit_failed"


class NotInstalledError(FewfitError, ImportError):
    """This needs a package that is not installed. The message says what to install."""

    code = "not_installed"


_OmittedIfEmpty = Annotated[tuple[str, ...], Field(exclude_if=lambda items: not items)]


@dataclass(frozen=True)
class Notice:
    """A warning that travels with a result, under a stable code.

    Attributes:
        columns: The columns that its remedies concern.
        remedies: The options that the message advises, each as `option=value`, or as the option's
            name alone if the reader has to choose the value.
    """

    code: str
    message: str
    columns: _OmittedIfEmpty = ()
    remedies: _OmittedIfEmpty = ()

    def as_dict(self) -> dict[str, Any]:
        """For JSON, without empty columns or remedies."""
        advice = {"columns": self.columns, "remedies": self.remedies}
        given = {name: items for name, items in advice.items() if items}
        return {"code": self.code, "message": self.message, **given}
