"""Which families could suit a target, and which of them forecasts held-out tasks best."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, ndtr

from fewfit.arrays import Floats
from fewfit.flexible.draft import CHOICE_SIZES, Draft, Test, first_unbeaten, is_beaten
from fewfit.flexible.method import FlexibleParams
from fewfit.model.family import BERNOULLI, GAUSSIAN, LOG_GAUSSIAN, POISSON, SQRT_GAUSSIAN, Family

# A family is out if its squared error is 2 standard errors above the best, or 1.5 where it is also
# above by this share. One huge task can make any excess, but only one standard error.
MAX_EXCESS = 0.1
# No single row counts against a family by more than this log score.
MAX_ROW_LOSS = 6.0


def candidates(y: Floats, params: FlexibleParams) -> list[Family]:
    """In order of preference. Raises InputError if the family asked for cannot take y."""
    kind, varies = params.family, y.min() < y.max()
    if kind == "auto" and params.link == "auto" and varies and BERNOULLI.valid(y).all():
        kind = "binary"
    if kind in ("binary", "count"):
        family = BERNOULLI if kind == "binary" else POISSON
        family.check(y)
        return [family]

    could_curve = y.min() >= 0 and varies
    is_count = kind == "auto" and could_curve and (y == y.round()).all()
    families = (
        [POISSON] * bool(is_count) + [GAUSSIAN] + [SQRT_GAUSSIAN, LOG_GAUSSIAN] * bool(could_curve)
    )
    if params.link == "auto":
        return families
    if params.link != "identity":
        SQRT_GAUSSIAN.check(y)
    return [family for family in families if family.link == params.link] or [Family(params.link)]


def choose(drafts: Sequence[Draft]) -> int:
    """The preferred family, unless another forecasts the targets' distribution clearly better.

    The log score is far steadier than the squared error, and it also judges the intervals. But
    predictions come first, so only families whose squared error is near the best take part.
    """
    if len(drafts) == 1:
        return 0
    tests = [[draft.test(size) for size in CHOICE_SIZES] for draft in drafts]
    squares = [
        np.sum([t.losses((t.y - t.predictions()) ** 2) for t in own], axis=0) for own in tests
    ]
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
    is_preferred = drafts[chosen].response.family in (POISSON, GAUSSIAN)
    return chosen if is_preferred else near[first_unbeaten(list(losses), 0.0)]


def _log_probabilities(test: Test) -> Floats:
    """Of each target, to the precision that targets are given in. So all families compare."""
    response, y = test.draft.response, test.y
    if response.family.kind == "count":
        return np.asarray(test.log_scores() - gammaln(y + 1))
    targets = test.draft.sample.tasks.y
    is_whole = (targets == targets.round()).all()
    half = 0.5 if is_whole else max(np.diff(np.unique(targets)).min() / 2, 1e-9 * np.ptp(targets))
    mean, variance = test.latent
    low, high = ((response.observe(y + end) - mean) / np.sqrt(variance) for end in (-half, half))
    low[y < half] = -np.inf  # no target is negative, so that tail belongs to 0
    # Far in the upper tail the two probabilities would both round to 1.
    mass = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
    return np.log(np.maximum(mass, 1e-300))
