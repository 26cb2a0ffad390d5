"""A candidate model: a flexible model while it is being built, and its tests on held-out tasks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats, Ints
from fewfit.flexible import pairs
from fewfit.flexible.hyperparameters import Residuals
from fewfit.flexible.sample import HeldOutEpisodes, Sample, Windows
from fewfit.model.predictive import TargetTransform
from fewfit.model.propagation import LeaveOneOut, Likelihood, Sites
from fewfit.model.terms import Covariance, RandomWalk
from fewfit.validation.episodes import Forecasts

# Parts are chosen on episodes of these sizes, in which a task gives 3 and 10 rows.
CHOICE_SIZES = (4, 11)
# Hyperparameters are fitted to a subsample of the windows, of about VARIANCE_CELLS floats, but of
# at least MIN_WINDOWS.
VARIANCE_CELLS, MIN_WINDOWS = 300_000, 150


@dataclass(frozen=True, eq=False)
class Candidate:
    """The parts so far, for each of the sample's F folds and then for all rows.

    Attributes:
        sample: The rows.
        transform: The family.
        within: (F + 1, N) The mean function's component WITHIN.
        level: The centre and the scale that standardise it.
        covariances: F + 1 of them, as fitted to training rows.
        walks: F + 1 of them if there is a shared trend, and otherwise none.
    """

    sample: Sample
    transform: TargetTransform
    within: Floats
    level: tuple[float, float]
    covariances: Sequence[Covariance]
    walks: Sequence[RandomWalk] = ()

    def served(self, fold: int = -1) -> Covariance:
        """A fold's covariance for new tasks, whose rows may be later than its own."""
        fitted = self.covariances[fold]
        return replace(fitted, others=(*fitted.others, self.walks[fold])) if self.walks else fitted

    def with_covariance(self, covariance: Covariance) -> "Candidate":
        """One covariance for every fold."""
        return replace(self, covariances=[covariance] * len(self.within))

    def with_within(self, within: Floats) -> "Candidate":
        values, usual = within[-1], self.transform.family.usual_variance
        # A mean function that hardly varies is not blown up into a feature.
        level = float(values.mean()), max(float(values.std()), 0.3 * usual**0.5)
        if self.sample.monotone is not None:  # the terms would see those columns through the level
            level = level[0], np.inf
        return replace(self, within=within, level=level)

    def inputs(self, rows: Ints, within: Floats) -> Floats:
        """(..., p + 1) as the terms take them, for rows (...,) and their component WITHIN."""
        level = (within - self.level[0]) / self.level[1]
        return np.concatenate([self.sample.tasks.x.take(rows, axis=0), level[..., None]], axis=-1)

    def likelihood(self, rows: Ints) -> Likelihood:
        family, sample = self.transform.family, self.sample
        y = self.transform.observe(
            (sample.rows.rates if family.is_gaussian else sample.tasks.y)[rows]
        )
        weight, trials = (
            1.0 if part is None else part[rows] for part in (sample.weight, sample.trials)
        )
        offset = None if sample.offset is None else sample.offset[rows] / self.transform.scale
        return Likelihood(family, y, weight, trials, offset)

    def noise_weight(self, rows: Ints) -> Floats | None:
        """What divides the noise variance of each of the rows (...,)."""
        weight = self.transform.family.noise_weight(self.sample.weight, self.sample.trials)
        return None if weight is None else weight[rows]

    def solve(self, windows: Windows, means: Floats, sites: Sites | None = None) -> LeaveOneOut:
        """Training windows under the last covariance, about the mean functions (F + 1, N)."""
        rows, sample = windows.rows, self.sample
        inputs = self.inputs(rows, sample.out_of_fold(self.within)[rows])
        covariance = pairs.within(self.covariances[-1], inputs, self.noise_weight(rows))
        prior = sample.out_of_fold(means)[rows], covariance
        likelihood, invert = self.likelihood(rows), kernels.low_rank.invert
        return LeaveOneOut.of(likelihood, windows.present, *prior, sites, invert)

    def residuals(self, solved: LeaveOneOut, fold: int = -1) -> Residuals:
        """What a fold's hyperparameters are fitted to, from the solve of the sample's windows.

        A forward fold's come from later times too. Intervals are calibrated under them, so they
        must be like those of the model that is served.
        """
        rows, present = self.sample.windows.only(self.sample.untested[fold])
        some = np.flatnonzero(present.any(axis=1))
        cells = rows.shape[1] * (rows.shape[1] + self.sample.tasks.n_features + 10)
        most = max(MIN_WINDOWS, VARIANCE_CELLS // cells)
        some = some[np.linspace(0, len(some) - 1, min(most, len(some))).astype(int)]
        inputs = self.inputs(rows[some], self.sample.out_of_fold(self.within)[rows[some]])
        sites = Sites(solved.residual[some], solved.sites.variance[some])
        return Residuals(inputs, sites, present[some], self.noise_weight(rows[some]))

    def test(self, size: int, means: Floats | None = None) -> "HeldOutTest":
        """Forecast the held-out episodes of this size, about `means` (F + 1, N) or `within`."""
        episodes, earlier = self.sample.episodes[size], self._last_tests.get(size)
        mean = episodes.pick(self.within if means is None else means)
        if earlier and np.array_equal(earlier.prior_mean, mean):
            return HeldOutTest(self, episodes, earlier)
        covariance = earlier.prior_covariance if earlier else self._covariance_of(episodes)
        given = self.likelihood(episodes.rows), episodes.present, mean, covariance
        self._last_tests[size] = LeaveOneOut.of(*given, invert=kernels.low_rank.invert).refined(4)
        return HeldOutTest(self, episodes, self._last_tests[size])

    @cached_property
    def _last_tests(self) -> dict[int, LeaveOneOut]:
        """By size. Several choices in a row test the same candidate."""
        return {}

    def _covariance_of(self, episodes: HeldOutEpisodes) -> Floats:
        """(E, n, n) each under its own fold's terms."""
        inputs = self.inputs(episodes.rows, episodes.pick(self.within))
        folds = [
            pairs.within(self.served(k), inputs[own], self.noise_weight(episodes.rows[own]))
            for k, own in enumerate(episodes.fold == np.arange(len(self.within))[:, None])
        ]
        return np.concatenate(folds)

    def losses(self, means: Floats | None = None) -> Floats:
        """The held-out deviances that choices rest on, by window."""
        few, more = (self.test(size, means).losses() for size in CHOICE_SIZES)
        return few + more


@dataclass(frozen=True, eq=False)
class HeldOutTest:
    """Held-out episodes under a candidate."""

    candidate: Candidate
    episodes: HeldOutEpisodes
    solved: LeaveOneOut

    def about(self, means: Floats) -> "HeldOutTest":
        """The same test about other mean functions (F or more, N)."""
        return replace(self, solved=self.solved.about(self.episodes.pick(means)).refined(2))

    @cached_property
    def forecasts(self) -> Forecasts:
        sample, (rows, present, scored, _) = self.candidate.sample, self.episodes
        tasks, transform = sample.tasks, self.candidate.transform
        support = present.sum(axis=1) - 1, tasks.owner[rows[:, -1]]
        found = Forecasts.of(transform, tasks.y[rows], self.solved, scored, *support)
        if sample.trials is not None:
            found = found._replace(trials=sample.trials[rows[scored]])
        if sample.mean_weight and transform.is_curved:
            found = found._replace(reweighting=self._reweighting(sample.mean_weight)[scored])
        if not sample.is_forward:
            return found
        return found._replace(time=tasks.x[rows[scored], tasks.roles.time])

    def _reweighting(self, weight: float) -> Floats:
        """(E, n) each row's noise variance at this weight, less that at its own."""
        candidate, episodes = self.candidate, self.episodes
        inputs = candidate.inputs(episodes.rows, episodes.pick(candidate.within))
        folds = enumerate(candidate.covariances)
        noise = np.concatenate([own.noise_of(inputs[episodes.fold == k]) for k, own in folds])
        own = candidate.noise_weight(episodes.rows)
        return noise / weight - (noise if own is None else noise / own)

    def log_scores(self) -> Floats:
        return self.solved.log_score()[self.episodes.scored]

    def weighted(self, losses: Floats) -> Floats:
        """The scored rows' losses, each times its row's weight."""
        weight = self.candidate.sample.weight
        return (
            losses if weight is None else losses * weight[self.episodes.rows[self.episodes.scored]]
        )

    def losses(self, values: Floats | None = None) -> Floats:
        """The deviances, or other values of the scored rows, summed by window."""
        values = self.weighted(self.forecasts.deviances()) if values is None else values
        return self.candidate.sample.by_window(self.episodes, values)
