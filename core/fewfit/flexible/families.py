"""Which families could suit a target, and which of them forecasts held-out tasks best."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammaln, ndtr

from fewfit.arrays import Floats, diagonal_of
from fewfit.carried import NOTHING_CARRIED, Carried
from fewfit.flexible.candidate import CHOICE_SIZES, Candidate, HeldOutTest
from fewfit.flexible.method import FlexibleParams
from fewfit.model.family import BINOMIAL, FAMILIES, SQRT_GAUSSIAN, Family, Poisson
from fewfit.model.predictive import TargetTransform
from fewfit.model.propagation import LeaveOneOut
from fewfit.tasks import Tasks
from fewfit.validation.scores import first_unbeaten, is_beaten

# A family is out if its squared error is 2 standard errors above the best, or 1.5 where it is also
# above by the share MAX_EXCESS. One huge task can make any excess, but only one standard error.
MAX_EXCESS = 0.1
# No single row counts against a family by more than this log score.
MAX_ROW_LOSS = 6.0
# Whole numbers are still counts if up to this share of them, or just one, is negative: returns.
MAX_RETURNS = 0.02
# A negative binomial's dispersion stays above that of a Poisson count, which is 1.
MIN_DISPERSION = 1.01


def to_try(y: Floats, params: FlexibleParams, carried: Carried = NOTHING_CARRIED) -> list[Family]:
    """In order of preference. Raises InputError if the family asked for cannot take y."""
    if carried.size == "trials":
        return [BINOMIAL]
    asked = [
        family
        for family in FAMILIES
        if params.family in ("auto", family.kind) and params.link in ("auto", family.link)
    ]
    if carried.size:  # a probability is not proportional to an exposure
        asked = [family for family in asked if not family.bounds_probability]
    if params.family != "binary" and _are_returns(y):
        asked, y = [family for family in asked if not family.bounds_probability], np.maximum(y, 0.0)
    if params.family != "auto" and not asked[0].is_gaussian:
        asked[0].check(y)
    elif params.link not in ("auto", "identity"):
        SQRT_GAUSSIAN.check(y)  # a log takes zeros too, by a shift
    suited = [family for family in asked if family.suits(y)] or _fallback(asked)
    return suited[:1] if suited[0].bounds_probability else suited


def _fallback(asked: list[Family]) -> list[Family]:
    """For targets that suit none of the families that were asked for, such as constant ones."""
    gaussian = [family for family in asked if family.is_gaussian]
    return (gaussian or [family for family in asked if not family.is_lumpy])[-1:]


def _are_returns(y: Floats) -> bool:
    """Whether y would be counts, but for a few negative rows."""
    is_rare = 0 < np.count_nonzero(y < 0) <= max(1, MAX_RETURNS * len(y))
    return bool(is_rare and y.max() > 0 and (y == y.round()).all())


def first_transform(
    family: Family, tasks: Tasks, trials: Floats | None = None, *, centred: bool
) -> TargetTransform:
    """The family, fitted to the targets' range. A dispersion starts from that of adjacent rows."""
    y = tasks.y if family.link == "identity" else np.maximum(tasks.y, 0.0)
    sizes = np.ones(len(y)) if trials is None else trials
    if family.is_lumpy:
        sums = y[1:] + y[:-1]
        pairs = (np.diff(tasks.owner) == 0) & (sums > 0)
        if pairs.any():
            squares = np.diff(y / sizes) ** 2 * sizes[1:] * sizes[:-1]
            found = squares[pairs].sum() / sums[pairs].sum()
            family = replace(family, dispersion=max(float(found), MIN_DISPERSION))
    return TargetTransform.fit(family, y / sizes, centred=centred)


def with_dispersion(candidate: Candidate, solved: LeaveOneOut) -> Candidate:
    """With a negative binomial's dispersion set to Pearson's χ² over its degrees of freedom."""
    family = candidate.transform.family
    if not family.is_lumpy:
        return candidate
    own = solved.sites.variance * solved.present
    ratio = np.vdot(own, solved.dual**2) / np.vdot(own, diagonal_of(solved.precision))
    family = replace(family, dispersion=max(family.dispersion * float(ratio), MIN_DISPERSION))
    return replace(candidate, transform=replace(candidate.transform, family=family))


def choose(candidates: Sequence[Candidate]) -> int:
    """The preferred family, unless another forecasts the targets' distribution clearly better.

    The log score is far steadier than the squared error, and it also judges the intervals. But
    predictions come first, so only families whose squared error is near the best take part.
    """
    if len(candidates) == 1:
        return 0
    tests = [[candidate.test(size) for size in CHOICE_SIZES] for candidate in candidates]
    squares = [np.sum([_squared_errors(test) for test in own], axis=0) for own in tests]
    best = squares[first_unbeaten(squares, 0.0)]
    near = [
        number
        for number, own in enumerate(squares)
        if np.isfinite(own.sum())
        and not is_beaten(own, best, 2.0 if own.sum() <= (1 + MAX_EXCESS) * best.sum() else 1.5)
    ] or [0]

    losses = np.zeros((len(near), len(best)))
    for same_size in zip(*(tests[number] for number in near), strict=True):
        scores = np.array([_log_probabilities(test) for test in same_size])
        scores = np.fmax(scores - np.fmax.reduce(scores), -MAX_ROW_LOSS)
        losses -= [same_size[0].losses(own) for own in scores]
    chosen = near[first_unbeaten(list(losses), 2.0)]
    # Counts and plain numbers are the easiest to read, so they stay unless clearly beaten. Between
    # the square root and the log there is no such preference, and the better score wins.
    transform = candidates[chosen].transform
    is_preferred = not (transform.family.is_gaussian and transform.is_curved)
    return chosen if is_preferred else near[first_unbeaten(list(losses), 0.0)]


def _squared_errors(test: HeldOutTest) -> Floats:
    return test.losses(test.weighted((test.forecasts.y - test.forecasts.predictions()) ** 2))


def _log_probabilities(test: HeldOutTest) -> Floats:
    """Of each target, to the precision that targets are given in. So all families compare."""
    transform, y, mean, variance = test.forecasts[:4]
    targets = test.candidate.sample.tasks.y
    if _are_returns(targets):
        y = np.maximum(y, 0.0)
    sizes = test.forecasts.as_totals(np.ones(len(y)))
    if transform.family.is_lumpy:
        return _negative_binomial(y, mean + np.log(sizes), variance, transform.family.dispersion)
    if isinstance(transform.family, Poisson):  # its `log_density` leaves out the constants
        return np.asarray(_of_one_row(test) + y * np.log(sizes) - gammaln(y + 1))
    is_whole = (targets == targets.round()).all()
    half = 0.5 if is_whole else max(np.diff(np.unique(targets)).min() / 2, 1e-9 * np.ptp(targets))
    if not transform.family.is_gaussian:
        return np.asarray(_of_one_row(test) + np.log(2 * half))
    ends = (transform.observe((y + end) / sizes) for end in (-half, half))
    low, high = ((end - mean) / np.sqrt(variance) for end in ends)
    low[y < half] = -np.inf  # no target is negative, so that tail belongs to 0
    # Far in the upper tail the two probabilities would both round to 1.
    mass = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    return np.log(np.maximum(mass, 1e-300))


def _of_one_row(test: HeldOutTest) -> Floats:
    """The log scores, with each target counted once whatever its weight."""
    once = test.solved.likelihood._replace(weight=1.0)
    return replace(test.solved, likelihood=once).log_score()[test.episodes.scored]


def _negative_binomial(y: Floats, eta: Floats, variance: Floats, dispersion: float) -> Floats:
    """log P(y) under the negative binomial that has the forecast's mean and variance."""
    mean = np.exp(eta + variance / 2)
    excess = dispersion - 1 + mean * np.expm1(variance)
    shape = mean / excess
    ways = gammaln(y + shape) - gammaln(shape) - gammaln(y + 1)
    return np.asarray(ways - shape * np.log1p(excess) - y * np.log1p(1 / excess))
