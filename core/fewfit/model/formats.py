"""Stored models: how each format's arrays are read, and how older pickles are.

| format | since | holds |
|---|---|---|
| 1 | 0.1.0 | a linear model, which is still written so, for older releases to read |
| 2 | 0.2.0 | also a flexible model's mean function and its fixed set of terms |
| 3 | 0.3.0 | as 2, with any list of terms; or any model with carried columns |

A model of any format may also hold `unknowns` and a `comovement`, which older releases ignore.

The names of stored arrays are spelled out here, so that a class can change without breaking them.
A term is stored under its fields' names: never rename one, and give a new one a default.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats
from fewfit.carried import Carried
from fewfit.errors import InputError
from fewfit.model.comovement import UNMEASURED, Comovement
from fewfit.model.conditioning import History, condition_on_points
from fewfit.model.family import Family
from fewfit.model.groups import Factors, GroupEffects
from fewfit.model.lags import LagModels
from fewfit.model.latent import LatentModel, Points
from fewfit.model.mean import Forest, Knots, Logs, MeanFunction
from fewfit.model.monotone import Monotone
from fewfit.model.posterior import Folded, Posterior
from fewfit.model.predictive import TargetTransform
from fewfit.model.prior import Prior, Scaling
from fewfit.model.series import Kinds
from fewfit.model.stack import Clock, LogScale, Stack
from fewfit.model.terms import JITTER, Covariance, Linear, Matern, Noise, RandomWalk, Term
from fewfit.model.unknowns import Unknowns
from fewfit.tasks import Rows

FORMAT = 3

Arrays = Mapping[str, NDArray[Any]]

# The stored names of some parts' fields, in the order that their classes take them.
_LINEAR = (
    "x_centre x_scale y_centre y_scale components prior_mean prior_factor prior_diagonal "
    "noise_variance noise_growth scale_dof stretch"
)
_PARTS = {
    "response.family": "link kind dispersion",
    "response": "centre scale shift smallest lowest highest max_variance caps_bounds",
    "logs": "columns shifts medians floors",
    "baseline.knots": "columns starts spans periodic places",
    "baseline.forest": "columns edges masks leaves outputs",
}
_FACTORS, _GROUPS = "members slopes centres scales", "priors keys means variances is_nested"
_UNKNOWNS = (
    "spans centres seasons trends trend_variances variances memories limits is_binary is_logged "
    "ranks errors effects flags time present middle trusts_flags"
)
_STACK = {
    "stack.clock": "column step period is_regular",
    "stack.scale": "shift least",
    "stack": "start weights widening",
    "stack.kinds": "variances shares period horizon",
    "stack.lags": "of_lags of_inputs least",
    "stack.lags.forest": "columns edges masks leaves outputs",
}


def write_linear(scaling: Scaling, prior: Prior, basis: Floats) -> dict[str, NDArray[Any]]:
    values = (
        *(scaling.x_centre, scaling.x_scale, scaling.y_centre, scaling.y_scale, basis),
        *(prior.mean, prior.factor, prior.diagonal, prior.noise_variance, prior.noise_growth),
        *(prior.scale_dof, prior.stretch),
    )
    arrays = dict(zip(_LINEAR.split(), map(np.asarray, values), strict=True))
    if prior.comovement != UNMEASURED:
        arrays["comovement"] = np.array(prior.comovement)
    return arrays


def read_linear(arrays: Arrays, intercept: bool) -> tuple[Scaling, Prior, Floats]:
    """Format 1, which every later format begins with."""
    values = [_value(arrays[name]) for name in _LINEAR.split()]
    values.append(
        Comovement(*arrays["comovement"].tolist()) if "comovement" in arrays else UNMEASURED
    )
    return Scaling(intercept, *values[:4]), Prior(*values[5:]), values[4]


def write_flexible(model: LatentModel, validation: str) -> dict[str, NDArray[Any]]:
    mean, terms = model.mean, model.covariance.terms
    assert mean.level is not None
    parts = model.transform.family, model.transform, mean.logs, mean.knots, mean.forest
    values = {
        f"{prefix}.{name}": getattr(part, name)
        for (prefix, names), part in zip(_PARTS.items(), parts, strict=True)
        for name in names.split()
    }
    values |= {
        "baseline.additive": mean.additive,
        "baseline.blends": mean.blends,
        "baseline.level_centre": mean.level[0],
        "baseline.level_scale": mean.level[1],
        "level_slopes": model.level_slopes,
        "time": -1 if model.time is None else model.time,
        "validation": validation,
        "terms": " ".join(term.name for term in terms),
    }
    if mean.limits is not None:
        values["baseline.limits"] = mean.limits
    values |= _write_stack(model.stack) if model.stack else {}
    if model.mean_weight:
        values["mean_weight"] = model.mean_weight
    if model.monotone:
        values["monotone.columns"], values["monotone.signs"] = model.monotone
    for number, term in enumerate(terms):
        values |= {f"terms.{number}.{name}": getattr(term, name) for name in _field_names(term)}
    return {f"flexible.{name}": np.asarray(value) for name, value in values.items()}


def read_flexible(
    arrays: Arrays, scaling: Scaling, prior: Prior, basis: Floats
) -> tuple[LatentModel | None, str]:
    """A flexible model and its validation, or None for a linear model."""
    stored = {
        name.removeprefix("flexible."): _value(arrays[name])
        for name in arrays
        if name.startswith("flexible.")
    }
    if not stored:
        return None, ""
    stored.setdefault("response.caps_bounds", True)  # format 2 has neither of these arrays
    stored.setdefault("response.family.dispersion", 1.0)
    monotone = None
    if "monotone.columns" in stored:
        monotone = Monotone(stored["monotone.columns"], stored["monotone.signs"])
    family, transform, logs, knots, forest = (
        [stored[f"{prefix}.{name}"] for name in names.split()] for prefix, names in _PARTS.items()
    )
    mean = MeanFunction(
        *(scaling, stored["baseline.additive"], stored["baseline.blends"]),
        *(Logs(*logs), Knots(*knots), Forest(*forest)),
        level=(stored["baseline.level_centre"], stored["baseline.level_scale"]),
        limits=stored.get("baseline.limits"),
        log_scale=stored["response.scale"],
    )
    model = LatentModel(
        TargetTransform(Family(*family), *transform),  # type: ignore[abstract]
        mean,
        _covariance_of_format_2(stored) if arrays["format"] == 2 else _covariance(stored),
        prior.calibration,
        prior.mean,
        basis,
        stored["level_slopes"],
        None if stored["time"] < 0 else stored["time"],
        stack=_read_stack(stored),
        mean_weight=stored.get("mean_weight"),
        monotone=monotone,
    )
    return model, stored["validation"]


def _write_stack(stack: Stack) -> dict[str, Any]:
    forest = stack.lags.forest if stack.lags else None
    parts = stack.clock, stack.scale, stack, stack.kinds, stack.lags, forest
    return {
        f"{prefix}.{name}": getattr(part, name)
        for (prefix, names), part in zip(_STACK.items(), parts, strict=True)
        for name in (() if part is None else names.split())
    }


def _read_stack(stored: Mapping[str, Any]) -> Stack | None:
    clock, scale, own, kinds, lags, forest = (
        [stored[key] for name in names.split() if (key := f"{prefix}.{name}") in stored]
        for prefix, names in _STACK.items()
    )
    if not own:
        return None
    start, weights, widening = own
    models = LagModels(lags[0], lags[1], Forest(*forest), lags[2]) if lags else None
    series = Kinds(*kinds) if kinds else None
    return Stack(Clock(*clock), LogScale(*scale), start, weights, widening, series, models)


def write_carried(carried: Carried) -> dict[str, NDArray[Any]]:
    return {"carried": np.asarray(carried.roles)} if carried else {}


def read_carried(arrays: Arrays) -> Carried:
    return Carried(tuple(arrays["carried"].tolist()) if "carried" in arrays else ())


def write_groups(groups: GroupEffects | None) -> dict[str, NDArray[Any]]:
    parts = ((groups.factors, _FACTORS), (groups, _GROUPS)) if groups else ()
    return {
        f"groups.{name}": getattr(part, name) for part, names in parts for name in names.split()
    }


def read_groups(arrays: Arrays) -> GroupEffects | None:
    if "groups.keys" not in arrays:
        return None
    factors, own = ([arrays[f"groups.{n}"] for n in names.split()] for names in (_FACTORS, _GROUPS))
    return GroupEffects(Factors(*factors), *own)


def write_unknowns(unknowns: Unknowns | None) -> dict[str, NDArray[Any]]:
    names = _UNKNOWNS.split() if unknowns else []
    return {f"unknowns.{name}": np.asarray(getattr(unknowns, name)) for name in names}


def read_unknowns(arrays: Arrays) -> Unknowns | None:
    if "unknowns.spans" not in arrays:
        return None
    return Unknowns(*(_value(arrays[f"unknowns.{name}"]) for name in _UNKNOWNS.split()))


def _covariance(stored: Mapping[str, Any]) -> Covariance:
    kinds: dict[str, Any] = {kind.name: kind for kind in _subclasses(Term)}
    terms = []
    for number, name in enumerate(stored["terms"].split()):
        if name not in kinds:
            raise InputError(f"This model has the term {name!r}. Upgrade fewfit to read it.")
        keys = {field: f"terms.{number}.{field}" for field in _field_names(kinds[name])}
        terms.append(kinds[name](**{f: stored[key] for f, key in keys.items() if key in stored}))
    return Covariance(terms[0], tuple(terms[1:-1]), terms[-1])


def _subclasses(parent: Any) -> list[Any]:
    """At any depth. A parent comes last, so it keeps a `name` that its subclass inherits."""
    return [kind for child in parent.__subclasses__() for kind in (*_subclasses(child), child)]


def _covariance_of_format_2(stored: Mapping[str, Any]) -> Covariance:
    def part(names: str) -> list[Any]:
        return [stored[f"covariance.{name}"] for name in names.split()]

    others: list[Term] = [
        Matern(float(variance), relevance, bool(smooth), margin=JITTER)
        for variance, relevance, smooth in zip(*part("amplitudes weights smoothness"), strict=True)
    ]
    walk = RandomWalk(*part("future.column future.start future.walk future.shock"))
    if walk.variance or walk.shock:
        others.append(walk)
    variance, slope = part("noise_variance noise_slope")
    noise = Noise(variance, slope, floor=JITTER)
    return Covariance(Linear(*part("factor diagonal")), tuple(others), noise)


def _value(array: NDArray[Any]) -> Any:
    return array if array.ndim else array.item()


def _field_names(term: Any) -> list[str]:
    return [field.name for field in fields(term)]


class OldObject:
    """What a pickle's class that no longer exists is loaded as. It only holds the fields."""


class OldTuple(tuple[Any, ...]):
    """Likewise, for a named tuple."""

    def __new__(cls, *values: Any) -> "OldTuple":
        return super().__new__(cls, values)


def unpickle_model(state: dict[str, Any]) -> dict[str, Any]:
    """A `Model`'s fields. Release 0.2.0 pickled a flexible one as the objects of format 2."""
    if not isinstance(old := state.get("flexible"), OldObject):
        return state
    arrays = _flattened(old, "flexible") | {"format": np.asarray(2)}
    found = read_flexible(arrays, state["scaling"], state["prior"], state["components"])
    return state | dict(zip(("flexible", "validation"), found, strict=True))


def _flattened(value: Any, name: str) -> dict[str, NDArray[Any]]:
    if not isinstance(value, OldObject | Family):
        return {name: np.asarray(value)}
    parts = (_flattened(part, f"{name}.{field}") for field, part in vars(value).items())
    return {key: array for part in parts for key, array in part.items()}


def unpickle_task(state: dict[str, Any]) -> dict[str, Any]:
    """An `AdaptedTask`'s fields, from those that release 0.1.0 or 0.2.0 pickled."""
    model: LatentModel = state["_model"].latent
    public = {name: value for name, value in state.items() if not name.startswith("_")}
    found = _linear_task(model, state) if model.is_linear else _flexible_task(model, state)
    return {"outliers": ()} | public | dict(zip(("posterior", "history"), found, strict=True))


def _flexible_task(model: LatentModel, state: dict[str, Any]) -> tuple[Posterior, History | None]:
    inputs, components, y, _, numbers = state["_rows"]
    seen = state["_response"].lowest, state["_response"].highest
    points = Points(Rows(inputs, y), components)
    return condition_on_points(model, points, numbers, state["n_rows"], seen)


def _linear_task(model: LatentModel, state: dict[str, Any]) -> tuple[Posterior, History | None]:
    """The old posterior, as if all of its rows had been folded in."""
    old, root = state["_posterior"], model.covariance.linear.root
    explained = old.cross.T @ np.linalg.solve(old.covariance, old.cross)
    values, vectors = np.linalg.eigh(root @ root.T - explained)
    folded = Folded(old.shift, vectors * np.sqrt(np.maximum(values, 0.0)), np.array(old.misfit))
    nothing = model.read(Rows.to_predict(np.empty((0, len(model.scaling.x_scale)))))
    history = History(nothing, np.empty(0, np.int64), folded)
    posterior = Posterior.of(model, state["n_rows"], folded, nothing, (-np.inf, np.inf))
    if state["solver"] == "least_squares":
        posterior = posterior._replace(bias=state["weights"] @ model.basis - old.shift)
        if state.get("_unweighted") is not None:
            design, residual = state["_unweighted"]
            history = history._replace(squares=np.column_stack([design @ model.basis.T, residual]))
    return posterior, history if state.get("_summary") is not None else None
