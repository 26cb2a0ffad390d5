"""The description of one column that a model reads, as it is stored and shown to users."""

from collections.abc import Iterable
from typing import Any, Literal, Self

from pydantic import BaseModel, Field

from fewfit.carried import Role
from fewfit.features.spelling import EXACT, level_key, plain_number, spell, tidy


def rarely(default: Any, description: str) -> Any:
    """A field that is left out of JSON while it has its default."""
    return Field(default, description=description, exclude_if=lambda value: value == default)


class _Description(BaseModel):
    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle of an earlier release lacks the newer fields, which get their defaults."""
        complete = type(self).model_construct(**state["__dict__"])
        super().__setstate__(state | {"__dict__": vars(complete)})


class Dates(_Description):
    """How a column of dates was written, and the cycles of the calendar that it shows."""

    format: str = Field("iso", description="How training spelled them. ISO 8601 always works too.")
    utc_offsets: list[int] = rarely([], "The minutes by which training's clock was ahead of UTC.")
    zone: str | None = rarely(None, "The time zone that training named, such as Europe/Berlin.")
    # If set, every offset that training lacked is converted, even one that is an hour from its own.
    fixed_offsets: bool = Field(False, exclude=True)
    yearly: int = rarely(0, "How many harmonics describe the season.")
    weekdays: list[str] = rarely([], "The days of the week that have a column each.")
    daily: int = rarely(0, "How many harmonics describe the time of day.")


class Feature(_Description):
    """A column that a model reads. An empty cell of a categorical one is the level `""`."""

    name: str
    type: Literal["numeric", "categorical"]
    levels: list[str] | None = rarely(None, "Of a categorical feature.")
    exact: bool = rarely(False, "Whether levels that differ by case or punctuation are distinct.")
    date: Dates | None = rarely(None, "Set for dates, which are numeric. Send them in ISO 8601.")
    numbered_like: str | None = rarely(None, "For numbered periods, which are numeric: a label.")
    optional: bool = rarely(False, "Whether a row may give null for it, or leave it out.")
    has_gaps: bool = rarely(False, "Whether training lacked some values; a column flags those.")
    na_values: list[str] = rarely([], "Further spellings of a gap.")
    role: Role | None = rarely(None, "Set for a column that rows give but that has no coefficient.")

    @classmethod
    def carrying(cls, name: str, role: Role) -> Self:
        """The column of a weight, an exposure or trials. Only a weight may be left out."""
        return cls(name=name, type="numeric", role=role, optional=role == "weight")

    @property
    def width(self) -> int:
        """How many columns of the matrix it becomes, without any that only carry a `role`."""
        if self.role:
            return 0
        if self.levels:
            return len(self.levels)
        date = self.date
        cycles = 2 * date.yearly + len(date.weekdays) + 2 * date.daily if date else 0
        return 1 + cycles + self.has_gaps


class Levels:
    """A categorical feature's levels in order, each under the first spelling that was seen.

    With `exact`, spellings that differ by case or punctuation are different levels.
    """

    def __init__(self, names: Iterable[str] = (), *, exact: bool = False) -> None:
        self.names = list(names)
        self.key = tidy if exact else level_key
        self.exact = {name: index for index, name in enumerate(self.names)}
        self._keys = {self.key(name): index for index, name in enumerate(self.names)}
        self._numbers: dict[float, list[int]] = {}
        for index, name in enumerate(self.names):
            number = plain_number(name)
            if number is not None and abs(number) < EXACT:
                self._numbers.setdefault(number, []).append(index)

    @classmethod
    def of(cls, feature: Feature) -> Self:
        return cls(feature.levels or (), exact=feature.exact)

    def find(self, value: str | float | None) -> int | None:
        """The place of a value among the levels, or None if it is new."""
        text = spell(value)
        index = self._keys.get(self.key(text))
        if index is not None:
            return index
        # JSON and spreadsheets turn the codes 01 and 2.50 into 1 and 2.5.
        number = plain_number(text)
        if number is None or spell(number) != text:
            return None
        equal = self._numbers.get(number, [])
        return equal[0] if len(equal) == 1 else None

    def adopt(self, value: str | float | None) -> str:
        """The level that a value stands for, which is added if it is new."""
        index = self.find(value)
        if index is None:
            name = tidy(spell(value))
            index = self.exact[name] = self._keys[self.key(name)] = len(self.names)
            self.names.append(name)
        return self.names[index]
