"""The record that every method returns: a fitted model, and how it came about."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from itertools import repeat
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, Field

from fewfit.arrays import Floats
from fewfit.carried import NOTHING_CARRIED, Carried
from fewfit.errors import InputError, Notice
from fewfit.linalg import orthonormal_rows
from fewfit.model import formats
from fewfit.model.adapt import AdaptedTask, Solver, as_rows
from fewfit.model.batches import AdaptedTasks
from fewfit.model.family import Family
from fewfit.model.groups import GroupEffects
from fewfit.model.latent import LatentModel
from fewfit.model.prior import Prior, Scaling
from fewfit.model.unknowns import Unknowns
from fewfit.progress import Convergence, StopReason
from fewfit.tasks import Rows


@dataclass(frozen=True)
class Options:
    """What `fit` was asked for: `fit(tasks, **vars(options))` repeats it."""

    method: str
    rank: int | Literal["auto"]
    intercept: bool
    standardize: bool
    seed: int
    params: dict[str, Any]


class Subspace(BaseModel):
    """What tasks share. Vectors have one entry per column, the intercept first if there is one."""

    basis: list[list[float]] = Field(description="Orthonormal rows, in the caller's units.")
    mean: list[float] = Field(description="The population's coefficients, in the caller's units.")
    centres: list[float] = Field(
        description="A standardised row is (row − centres) / scales, with 1 for the intercept."
    )
    scales: list[float]
    target_centre: float = Field(description="A standardised y is (y − centre) / scale.")
    target_scale: float
    standardised_basis: list[list[float]] = Field(description="The rows B that `weights` refer to.")
    prior_mean: list[float] = Field(description="μ of the standardised θ ~ N(μ, FFᵀ + diag ψ).")
    prior_factor: list[list[float]] = Field(description="F, a row per column.")
    prior_diagonal: list[float] = Field(description="ψ.")
    noise_variance: float = Field(description="σ² of the standardised target.")
    noise_growth: list[float] = Field(description="κ: a row's noise variance is σ² + Σ κ_j x_j².")
    scale_dof: float = Field(description="ν: after n rows, intervals are Student-t with ν + n.")
    stretch: list[float] = Field(description="Widens intervals after 0, 1, … rows; the last stays.")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted prior over tasks' coefficients.

    Its fields are in standardised coordinates, so that no answer depends on the caller's units.
    `basis`, `coefficients` and `mean` give them in those units. p counts the intercept's column.

    Attributes:
        options: What `fit` was asked for.
        scaling: The map from the caller's units to the standardised ones.
        components: B (rank, p), with orthonormal rows.
        prior: The distribution of a new task's coefficients and noise.
        convergence: Why the method stopped, and its losses.
        theta: Θ (T, p), a row for each training task. A stored model has none.
        rank_search: Each rank that was tried, with its held-out RMSE.
        warnings: What the fit found wrong.
        flexible: What the method `flexible` fitted. `prior` is then only its linear summary, on
            the link's scale.
        fold_priors: What the prior was in the fit's own cross-validation, by each fold's key.
            It spares `diagnose` its refits. A stored model has none.
        validation: What a flexible fit measured on held-out tasks, as JSON, for `diagnose`.
        unknowns: What a gap in x may hold. A `Pipeline` learns it. Without it, x must be finite.
        carried: The columns that follow the d features in x, as in the tasks that it was fitted to.
            A weight may be left out, and is then 1.
        groups: The effects of the levels of the carried groups.
        fold_groups: Those effects as other tasks gave them to each training task, for `diagnose`.
            A stored model has none.
    """

    options: Options
    scaling: Scaling
    components: Floats
    prior: Prior
    convergence: Convergence
    theta: Floats | None = None
    rank_search: tuple[tuple[int, float], ...] = ()
    warnings: tuple[Notice, ...] = ()
    flexible: LatentModel | None = None
    fold_priors: tuple[tuple[int, Prior], ...] = ()
    validation: str = ""
    unknowns: Unknowns | None = None
    carried: Carried = NOTHING_CARRIED
    groups: GroupEffects | None = None
    fold_groups: Any = None

    def __repr__(self) -> str:
        return f"Model(method={self.method!r}, rank={self.rank}, n_features={self.n_features})"

    @property
    def method(self) -> str:
        return self.options.method

    @property
    def rank(self) -> int:
        return len(self.components)

    @property
    def n_features(self) -> int:
        return len(self.scaling.x_scale)

    @property
    def has_intercept(self) -> bool:
        return self.scaling.intercept

    @cached_property
    def latent(self) -> LatentModel:
        """The latent Gaussian model, under which tasks adapt and predict whatever the method."""
        model = self.flexible or LatentModel.linear(self.scaling, self.prior, self.components)
        if not (self.unknowns or self.carried):
            return model
        return replace(model, unknowns=self.unknowns, carried=self.carried, groups=self.groups)

    @property
    def family(self) -> Family:
        """What the model takes its targets to be. Its `deviance` measures a prediction's error."""
        return self.latent.transform.family

    @cached_property
    def basis(self) -> Floats:
        """(rank, p) orthonormal rows that span the subspace in the caller's units."""
        return orthonormal_rows(self.scaling.directions(self.components))

    @cached_property
    def mean(self) -> Floats:
        """(p,) the coefficients of a task with no rows, in the caller's units."""
        return self.scaling.coefficients(self.prior.mean)

    @cached_property
    def coefficients(self) -> Floats:
        """(T, p) the method's own Θ in the caller's units, a row per training task."""
        if self.theta is None:
            raise InputError("A stored model keeps no coefficients. Adapt it to the task's rows.")
        return self.scaling.coefficients(self.theta)

    @property
    def nbytes(self) -> int:
        held = [*self.to_arrays().values(), *([] if self.theta is None else [self.theta])]
        return sum(array.nbytes for array in held)

    def adapt(
        self, x: ArrayLike | Rows, y: ArrayLike | None = None, solver: Solver = "posterior"
    ) -> AdaptedTask:
        """Fit one task to its own rows. With no rows, the result predicts for the population.

        Args:
            x: (n, d) The features, without a column for the intercept. Or `Rows`, with no `y`.
            y: (n,) The targets, on the same scale as those that the model was fitted to.
            solver: "posterior" uses the whole prior. "least_squares" is the paper's, and uses
                only the subspace.
        """
        return AdaptedTask.fit(self.latent, as_rows(self.latent, x, y), solver)

    def adapt_many(
        self, rows: Rows, sizes: ArrayLike, solver: Solver = "posterior"
    ) -> AdaptedTasks:
        """`adapt` for T tasks at once, which is far quicker than one after another.

        Args:
            rows: The rows of all the tasks, task after task.
            sizes: (T,) How many rows each has, which may be none.
            solver: As for `adapt`.
        """
        return AdaptedTasks(self.latent, as_rows(self.latent, rows, None), sizes, solver)

    def subspace(self) -> Subspace:
        """The model as plain lists: enough to adapt a task without this library."""
        scaling, prior = self.scaling, self.prior
        return Subspace(
            basis=self.basis.tolist(),
            mean=self.mean.tolist(),
            centres=[0.0] * scaling.intercept + scaling.x_centre.tolist(),
            scales=[1.0] * scaling.intercept + scaling.x_scale.tolist(),
            target_centre=scaling.y_centre,
            target_scale=scaling.y_scale,
            standardised_basis=self.components.tolist(),
            prior_mean=prior.mean.tolist(),
            prior_factor=prior.factor.tolist(),
            prior_diagonal=prior.diagonal.tolist(),
            noise_variance=prior.noise_variance,
            noise_growth=prior.noise_growth.tolist(),
            scale_dof=prior.scale_dof,
            stretch=prior.stretch.tolist(),
        )

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Everything but Θ, as arrays that `np.savez` stores without pickling."""
        about = {
            "options": asdict(self.options),
            "stop_reason": self.convergence.stop_reason,
            "rank_search": self.rank_search,
            # Earlier releases read format 1, and refuse a warning that has further fields.
            "warnings": [{"code": n.code, "message": n.message} for n in self.warnings],
            "advice": [(n.columns, n.remedies) for n in self.warnings],
        }
        return {
            "format": np.asarray(formats.FORMAT if self.flexible or self.carried else 1),
            "about": np.asarray(json.dumps(about).encode()),
            "losses": np.asarray(self.convergence.losses),
            **formats.write_linear(self.scaling, self.prior, self.components),
            **(formats.write_flexible(self.flexible, self.validation) if self.flexible else {}),
            **formats.write_unknowns(self.unknowns),
            **formats.write_carried(self.carried),
            **formats.write_groups(self.groups),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Model":
        """The model whose `to_arrays` gave these arrays, as a dict or as `np.load` opens them."""
        if int(arrays["format"]) > formats.FORMAT:
            raise InputError(
                f"This model has format {arrays['format']}. Upgrade fewfit to read it."
            )
        about = json.loads(arrays["about"].item())
        options = Options(**about["options"])
        scaling, prior, components = formats.read_linear(arrays, options.intercept)
        flexible, validation = formats.read_flexible(arrays, scaling, prior, components)
        return cls(
            options=options,
            scaling=scaling,
            components=components,
            prior=prior,
            convergence=Convergence(
                StopReason(about["stop_reason"]), tuple(arrays["losses"].tolist())
            ),
            rank_search=tuple((rank, error) for rank, error in about["rank_search"]),
            warnings=tuple(
                Notice(notice["code"], notice["message"], *map(tuple, advice))
                for notice, advice in zip(
                    about["warnings"], about.get("advice", repeat(())), strict=False
                )
            ),
            flexible=flexible,
            validation=validation,
            unknowns=formats.read_unknowns(arrays),
            carried=formats.read_carried(arrays),
            groups=formats.read_groups(arrays),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(formats.unpickle_model(state))
