"""Columns that travel at the end of x but are no features: groups, an exposure, trials, a weight.

So whatever stores, sorts or samples encoded rows takes them along. They have no coefficients:
`Rows.split` takes them off before a model reads the features.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats
from fewfit.errors import InputError

# In the order of their columns. The weight is last, so that a row can leave it out.
Role = Literal["group", "exposure", "trials", "weight"]
_ORDER: tuple[Role, ...] = get_args(Role)
# The roles of a column of numbers. A table has at most one of each, and any number of groups.
ROLES = _ORDER[1:]
# The roles of a column that the target is a total over. A table has at most one of them.
SIZES: tuple[Role, ...] = ("exposure", "trials")

# A group's column may hold any finite numbers. This one stands for a gap, as it does in pandas.
UNNAMED_LEVEL = -1.0

Mask = NDArray[np.bool_]


def bad_values(role: Role, values: Floats) -> tuple[Mask, str]:
    """Which values (n,) a column of this role cannot hold, and the rule in words."""
    if role == "group":
        return ~np.isfinite(values), "a group's level must be a finite number"
    is_bad = ~(np.isfinite(values) & (values >= 0))
    if role == "trials":
        return is_bad | (values != values.round()), "trials must be a whole number, 0 or more"
    article = "an" if role == "exposure" else "a"
    return is_bad, f"{article} {role} must be a finite number, 0 or more"


def bad_targets(role: Role, values: Floats, y: Floats) -> tuple[Mask, str]:
    """Which targets (n,) contradict their row's value (n,) of this role, and the rule in words."""
    if role == "trials":
        is_bad = (y < 0) | (y > values) | (y != y.round())
        return is_bad, "successes must be a whole number, from 0 to the number of trials"
    is_bad = (values == 0) & (y != 0) & (role == "exposure")
    return is_bad, "with an exposure of 0 the target must be 0"


@dataclass(frozen=True)
class Carried:
    """The `roles` of the last k columns of x, in their order."""

    roles: tuple[Role, ...] = ()

    def __post_init__(self) -> None:
        if list(self.roles) != [role for role in _ORDER for _ in range(self.roles.count(role))]:
            raise InputError(f"The last columns of x may be {_ORDER} in that order: {self.roles}.")
        if sum(role in SIZES for role in self.roles) > 1:
            message = "A target has either an `exposure` or `trials`. Leave one of them out."
            raise InputError(message, "invalid_option")

    def __len__(self) -> int:
        return len(self.roles)

    @cached_property
    def size(self) -> Role | None:
        """The role of the column that the target's mean is proportional to, if there is one."""
        return next((role for role in self.roles if role in SIZES), None)

    @property
    def n_groups(self) -> int:
        return self.roles.count("group")

    def levels(self, x: Floats) -> Floats:
        """(..., G) a view of the groups' columns of rows x (..., d + k)."""
        start = x.shape[-1] - len(self.roles)
        return x[..., start : start + self.n_groups]

    def features(self, x: Floats) -> Floats:
        """(..., d) a view of rows x (..., d + k) without the carried columns."""
        return x[..., : -len(self.roles)] if self.roles else x

    def column(self, x: Floats, role: Role | None) -> Floats | None:
        """(...,) a view of one carried column of rows x (..., d + k). None if there is none."""
        return x[..., self.roles.index(role) - len(self.roles)] if role in self.roles else None

    def precision(self, x: Floats) -> Floats:
        """(...,) how much each row tells: its weight, times its exposure or trials."""
        total = np.ones(x.shape[:-1])
        for role in ("weight", self.size):
            if (values := self.column(x, role)) is not None:
                total *= values
        return total

    def check(self, x: Floats, y: Floats | None = None) -> None:
        """Raise InputError for the first bad value in rows x (n, d + k), or in their targets."""
        for column, role in enumerate(self.roles, x.shape[1] - len(self.roles)):
            is_bad, rule = bad_values(role, values := x[:, column])
            if is_bad.any():
                row = int(is_bad.argmax())
                message = f"x[{row}, {column}] is {values[row]:.10g}, but {rule}."
                raise InputError(message, "invalid_value")
            if y is None:
                continue
            is_bad, rule = bad_targets(role, values, y)
            if is_bad.any():
                row = int(is_bad.argmax())
                cells = f"y[{row}] is {y[row]:.10g} and x[{row}, {column}] is {values[row]:.10g}"
                raise InputError(f"{cells}, but {rule}.", "invalid_value")


NOTHING_CARRIED = Carried()
