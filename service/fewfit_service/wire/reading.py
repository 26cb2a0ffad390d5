"""The options for reading a file, and the roles of its columns as answers describe them."""

from collections.abc import Sequence
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from fewfit.features import Feature
from fewfit.features.feature import rarely
from fewfit.pipeline import Target

UnknownLevel = Literal["error", "average"]
Missing = Literal["drop", "keep", "error"]
Absent = Literal["skip", "zero"]
Mark = Literal[".", ","]

_LIST = "Repeat the option, or separate its items with commas."


class Dialect(BaseModel):
    """How a file is written. Each option is detected when it is left out."""

    model_config = ConfigDict(extra="forbid")

    delimiter: str | None = Field(
        default=None, description="What separates a CSV's cells: one character, `tab` or `space`."
    )
    decimal: Mark | None = Field(
        default=None, description="The decimal mark of numbers that are written as text."
    )
    encoding: str | None = Field(
        default=None, description="The encoding of a text file, such as `utf-8` or `cp1252`."
    )
    sheet: str | None = Field(
        default=None, description="The sheet of a workbook: its name, or its place counted from 1."
    )
    date_format: str | None = Field(
        default=None,
        max_length=100,
        description="Settles dates such as 01/03/2024: `dmy`, `mdy`, or a pattern like `%d/%m/%Y`.",
    )
    na_values: list[str] = Field(
        default=[],
        max_length=100,
        description=f"Further spellings of a gap: `-999`, or `age:99` for one column. {_LIST}",
    )


class Shape(BaseModel):
    """How a file of rows with targets lays out its periods."""

    wide: bool = Field(
        default=False,
        description="Columns named by dates or numbered periods become rows. An empty cell is no "
        "row. In an upload, `time` and `target` name the new columns; by default `time`, `value`.",
    )
    absent: Absent = Field(
        default="skip",
        description="With `zero`, a period without a row has the target 0, from a task's first row "
        "to the table's last time.",
    )


class ReadOptions(Shape, Dialect):
    """Which columns of a file play which part. Names match whatever their case and outer spaces."""

    task: list[str] | str | None = Field(
        default=None,
        description="The column that says which task a row is of. Default: `task`. Repeat it if "
        "several do; the id is then their values joined by `/`.",
    )
    target: str | None = Field(
        default=None, description="The column to predict. Default: `target`, or else `y`."
    )
    features: list[str] = Field(
        default=[], description=f"Use only these columns as features, in this order. {_LIST}"
    )
    ignore: list[str] = Field(default=[], description=f"Columns to leave out. {_LIST}")
    categorical: list[str] = Field(
        default=[], description=f"Columns to read as labels, even if they hold numbers. {_LIST}"
    )
    exact: list[str] = Field(
        default=[], description=f"Columns whose levels differ by case or punctuation. {_LIST}"
    )
    missing: Missing = Field(
        default="drop",
        description="For a row that lacks a number: `drop` it, `keep` it, or give an `error`.",
    )
    dates: bool = Field(
        default=False,
        description="Use date columns as features: trend, season, weekday and time of day.",
    )
    time: str | None = Field(
        default=None,
        description="The date or number that orders each task's rows. It is a feature too.",
    )
    groups: list[str] = Field(
        default=[],
        description="For `auto` and `flexible`: columns whose levels each get a shrunken effect, "
        f"such as a school or a brand. One may be among the task's columns. {_LIST}",
    )
    weight: str | None = Field(
        default=None,
        description="The column that divides each row's noise variance. A request may leave it "
        "out, and it is then 1. A row of weight 0 teaches nothing.",
    )
    exposure: str | None = Field(
        default=None,
        description="For `flexible`: the column that the target's mean is proportional to.",
    )
    trials: str | None = Field(
        default=None,
        description="For `flexible`: the column that the target counts successes out of.",
    )
    positive: str | None = Field(
        default=None, description="For a target of two words: the one that counts as 1."
    )

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return self.model_dump(include=set(ReadOptions.model_fields), exclude_defaults=True)


__all__ = ["Feature", "TableRoles"]


class TableRoles(BaseModel):
    """What a dataset and its models say of their columns, where it applies."""

    time: str | None = rarely(None, "The feature that orders each task's rows.")
    groups: list[str] = rarely([], "The columns whose levels each have a shrunken effect.")
    weight: str | None = rarely(None, "The column that divides each row's noise variance.")
    exposure: str | None = rarely(None, "The column that the target's mean is proportional to.")
    trials: str | None = rarely(None, "The column that the target counts successes out of.")
    positive: str | None = rarely(None, "For a target of two words: the one that counts as 1.")
    negative: str | None = rarely(None, "For a target of two words: the one that counts as 0.")
    target_na_values: list[str] = rarely([], "Further spellings of a gap in the target.")
    wide: bool = rarely(False, "Whether the file had a column for each period.")
    absent: Absent = rarely("skip", "`zero` if periods without a row were given the target 0.")

    def roles(self) -> dict[str, Any]:
        """These fields alone, to pass on."""
        return {name: getattr(self, name) for name in TableRoles.model_fields}

    def as_target(self, name: str, log: Sequence[str] = ()) -> Target:
        levels = [word for word in (self.negative, self.positive) if word is not None]
        return Target.of(name, log, levels, self.target_na_values)
