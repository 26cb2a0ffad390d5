"""Which columns a fit keeps monotone, and shared curves that are. See `fewfit.model.monotone`."""

from collections.abc import Mapping

import numpy as np

from fewfit.arrays import Floats
from fewfit.errors import InputError
from fewfit.model.mean import Knots
from fewfit.model.monotone import knots_of
from fewfit.tasks import ColumnRoles


def signs_of(wanted: Mapping[str, int], roles: ColumnRoles, n_features: int) -> Floats:
    """(d,) 1, −1 or 0 for each column. Columns without names go by their indices, from "0"."""
    by_index = ((str(column), column) for column in range(n_features))
    numbers = dict(by_index if roles.numbers is None else roles.numbers)
    in_time = {roles.time, *roles.dates, *roles.derived}
    usable = {name: column for name, column in numbers.items() if column not in in_time}
    columns = {name.strip().casefold(): column for name, column in usable.items()} | usable
    signs = np.zeros(n_features)
    for name, sign in wanted.items():
        if (column := columns.get(name, columns.get(name.strip().casefold()))) is None:
            listed = ", ".join(map(repr, list(usable)[:30])) or "none"
            message = (
                f"`monotone` names {name!r}, but takes only numeric features other than dates and "
                f"the time. Here those are: {listed}."
            )
            raise InputError(message, "invalid_params")
        signs[column] = sign
    return signs


def nearest_monotone(coefficients: Floats, knots: Knots, x: Floats, signs: Floats) -> Floats:
    """An additive model's coefficients (1 + p + K, k), made monotone by isotonic regression.

    x (N, p) are the standardised rows, whose mean each of the k models keeps. `signs` is (p,).
    """
    from scipy.optimize import isotonic_regression  # checking a job's options needs no SciPy

    found = coefficients.copy()
    for column in np.flatnonzero(signs).tolist():
        sign, (own, places) = signs[column], knots_of(knots, column)
        own, values = own + 1 + len(signs), x[:, column]
        for model in found.T:
            slope, curve = model[1 + column], model[own]
            kept = slope * (sign * slope > 0)
            model[0] += (slope - kept) * values.mean()
            model[1 + column] = kept
            if curve.any():
                rising = isotonic_regression(sign * (slope * places + curve)).x
                model[own] = sign * rising - kept * places
                model[0] += np.interp(values, places, curve - model[own]).mean()
    return found
