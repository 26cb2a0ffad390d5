"""`flexible`: the shared subspace, with curves, trees, drift, and families for yes/no and counts.

Its subspace is `meta_sp_ml`'s. `fewfit.flexible` adds the rest around it.
"""

from typing import Literal, Self

from pydantic import Field, model_validator

from fewfit.carried import Carried
from fewfit.errors import InputError
from fewfit.linear import meta_sp_ml
from fewfit.linear.problem import Method, Params, Problem, Solution
from fewfit.model.family import FAMILIES

KINDS = list(dict.fromkeys(family.kind for family in FAMILIES))
SUBSPACE_MAX_ITER = 50


class FlexibleParams(Params):
    family: str = Field(
        "auto",
        description="What the target is: any number, yes/no as 1 and 0, or a count.",
        json_schema_extra={"enum": ["auto", *KINDS]},
    )
    link: Literal["auto", "identity", "sqrt", "log"] = Field(
        "auto", description="The scale on which a number's effects add up."
    )
    monotone: dict[str, Literal[-1, 1]] = Field(
        {},
        description="Numeric features by name. Within any task, predictions never rise with one "
        "that has -1, and never fall with one that has 1.",
    )

    def check_family(self, carried: Carried) -> None:
        """Refuse a family or a link that the table's exposure or trials rule out."""
        if carried.size == "trials" and (
            self.family not in ("auto", "binary") or self.link != "auto"
        ):
            message = (
                "With `trials` the target is binomial. Leave `family`, `link` and its log out."
            )
            raise InputError(message, "invalid_params")
        if carried.size == "exposure" and self.family == "binary":
            message = "A probability cannot be proportional to an `exposure`. Use the family count."
            raise InputError(message, "invalid_params")

    @model_validator(mode="after")
    def _link_suits_family(self) -> Self:
        links = [family.link for family in FAMILIES if self.family in ("auto", family.kind)]
        if not links:
            raise ValueError(f"the family is one of auto, {', '.join(KINDS)}")
        if self.link not in ("auto", *links):
            raise ValueError(f"the family {self.family} cannot have the link {self.link}")
        return self


def solve(problem: Problem, params: FlexibleParams) -> Solution:
    """The subspace of what the mean function leaves unexplained."""
    return meta_sp_ml.choose(problem, SUBSPACE_MAX_ITER).solution


def _extra_cells(n_rows: int, n_tasks: int, n_columns: int, rank: int) -> int:
    """The sample's windows, with a few matrices of 24 rows each, and the curves' Gram matrices."""
    return min(n_rows, 200_000) * (600 + 6 * n_columns) + 30 * (n_columns + 1_000) ** 2


METHOD = Method(
    "flexible",
    "For tables as they come: adds curves, trees and drift, and takes counts and yes/no targets.",
    FlexibleParams,
    solve,
    solver="posterior",
    chooses_rank=True,
    extra_cells=_extra_cells,
    screens=True,
    takes_groups=True,
    takes_sizes=True,
)
