"""A flexible model while it is being built, and what it forecasts for held-out tasks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.flexible.sample import Sample, Trial, Windows
from fewfit.flexible.variances import USUAL_VARIANCE, Observed
from fewfit.model.flexible.covariance import Covariance
from fewfit.model.flexible.future import Future
from fewfit.model.flexible.posterior import Posterior, Sites
from fewfit.model.flexible.response import Response

# Parts are chosen on tasks that give 3 and 10 rows.
CHOICE_SIZES = (4, 11)
# A standard error counts as at least this share of the loss, so that no part is kept for a trifle.
NEGLIGIBLE = 0.001
# Variances are fitted to so many windows that their rows and their covariances fill these cells.
VARIANCE_CELLS, MIN_WINDOWS = 300_000, 150


@dataclass(frozen=True, eq=False)
class Draft:
    """The parts so far, for each of the sample's F folds and then for all rows.

    Attributes:
        sample: The rows.
        response: The family.
        within: (F + 1, N) The baseline's component WITHIN.
        level: The centre and the scale that standardise it.
        covariances: F + 1 of them, as fitted to training rows.
        futures: F + 1 of them if there is a shared trend, and otherwise none.
    """

    sample: Sample
    response: Response
    within: Floats
    level: tuple[float, float]
    covariances: Sequence[Covariance]
    futures: Sequence[Future] = ()

    def served(self, fold: int = -1) -> Covariance:
        """A fold's covariance for new tasks, whose rows may be later than its own."""
        fitted = self.covariances[fold]
        return replace(fitted, future=self.futures[fold]) if self.futures else fitted

    def with_covariance(self, covariance: Covariance) -> "Draft":
        """One covariance for every fold."""
        return replace(self, covariances=[covariance] * len(self.within))

    def with_within(self, within: Floats) -> "Draft":
        values, usual = within[-1], USUAL_VARIANCE[self.response.family.kind]
        # A baseline that hardly varies is not blown up into a feature.
        level = float(values.mean()), max(float(values.std()), 0.3 * usual**0.5)
        return replace(self, within=within, level=level)

    def inputs(self, rows: Ints, within: Floats) -> Floats:
        """(..., p + 1) as a `Covariance` takes them, for rows (...,) and their component WITHIN."""
        level = (within - self.level[0]) / self.level[1]
        return np.concatenate([self.sample.tasks.x[rows], level[..., None]], axis=-1)

    def posterior(self, windows: Windows, means: Floats, sites: Sites | None = None) -> Posterior:
        """Of training windows under the last covariance, about baselines (F + 1, N)."""
        rows, sample = windows.rows, self.sample
        inputs = self.inputs(rows, sample.out_of_fold(self.within)[rows])
        y, mean = self.response.observe(sample.tasks.y[rows]), sample.out_of_fold(means)[rows]
        covariance = self.covariances[-1].within(inputs)
        return Posterior.of(self.response.family, y, windows.present, mean, covariance, sites)

    def observed(self, posterior: Posterior, fold: int = -1) -> Observed:
        """What a fold's variances are fitted to, given the posterior of the sample's windows.

        A forward fold's come from later times too. Intervals are calibrated under them, so they
        must be like those of the model that is served.
        """
        rows, present = self.sample.windows.only(self.sample.untested[fold])
        some = np.flatnonzero(present.any(axis=1))
        cells = rows.shape[1] * (rows.shape[1] + self.sample.tasks.n_features + 10)
        most = max(MIN_WINDOWS, VARIANCE_CELLS // cells)
        some = some[np.linspace(0, len(some) - 1, min(most, len(some))).astype(int)]
        inputs = self.inputs(rows[some], self.sample.out_of_fold(self.within)[rows[some]])
        sites = Sites(posterior.residual[some], posterior.sites.variance[some])
        return Observed(inputs, sites, present[some])

    def test(self, size: int, means: Floats | None = None) -> "Test":
        """Forecast the held-out episodes of this size, about baselines (F + 1, N) or `within`."""
        trial = self.sample.trials[size]
        inputs = self.inputs(trial.rows, trial.pick(self.within))
        folds = [self.served(k).within(inputs[trial.fold == k]) for k in range(len(self.within))]
        y = self.response.observe(self.sample.tasks.y[trial.rows])
        mean = trial.pick(self.within if means is None else means)
        posterior = Posterior.of(
            self.response.family, y, trial.present, mean, np.concatenate(folds)
        )
        return Test(self, trial, posterior.refined(4))

    def losses(self, means: Floats | None = None) -> Floats:
        """The held-out deviances that choices rest on, by window."""
        few, more = (self.test(size, means).losses() for size in CHOICE_SIZES)
        return few + more


@dataclass(frozen=True, eq=False)
class Test:
    """Held-out episodes under a draft. Its arrays have an entry for each scored row."""

    draft: Draft
    trial: Trial
    posterior: Posterior

    def about(self, means: Floats) -> "Test":
        """The same test about other baselines (F or more, N)."""
        return replace(self, posterior=self.posterior.about(self.trial.pick(means)).refined(2))

    @property
    def y(self) -> Floats:
        return self.draft.sample.tasks.y[self.trial.rows[self.trial.scored]]

    @property
    def latent(self) -> tuple[Floats, Floats]:
        """The mean and the variance of each row's latent value, given the rest of its episode."""
        mean, variance = self.posterior.cavity
        return mean[self.trial.scored], variance[self.trial.scored]

    def predictions(self) -> Floats:
        return self.draft.response.mean(*self.latent)

    def deviances(self) -> Floats:
        return self.draft.response.family.deviance(self.y, self.predictions())

    def log_scores(self) -> Floats:
        return self.posterior.log_score()[self.trial.scored]

    def losses(self, values: Floats | None = None) -> Floats:
        """The deviances, or other values of the scored rows, summed by window."""
        return self.draft.sample.by_window(
            self.trial, self.deviances() if values is None else values
        )


def is_beaten(losses: Floats, best: Floats, standard_errors: float) -> bool:
    """Whether losses by window exceed the best ones by more than chance would make them."""
    excess = (losses - best)[(losses != 0) | (best != 0)]
    chance = np.sqrt(np.sum((excess - excess.sum() / max(1, len(excess))) ** 2))
    return bool(excess.sum() > standard_errors * max(chance, NEGLIGIBLE * abs(best.sum())))


def first_unbeaten(options: Sequence[Floats], standard_errors: float = 1.0) -> int:
    """Of options in order of preference, the first that the best does not clearly beat."""
    best = min(options, key=lambda losses: np.nan_to_num(losses.sum(), nan=np.inf))
    return next(
        number
        for number, losses in enumerate(options)
        if losses is best
        or (np.isfinite(losses.sum()) and not is_beaten(losses, best, standard_errors))
    )
