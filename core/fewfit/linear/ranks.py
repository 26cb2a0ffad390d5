"""Choose a method's rank by its error on held-out tasks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fewfit.arrays import Floats
from fewfit.linear.low_rank import fixed_basis_prior
from fewfit.linear.problem import Problem, Solution, once
from fewfit.model import Prior
from fewfit.passes.columns import choose_scaling, subtract_offset
from fewfit.passes.sampling import sample_of
from fewfit.tasks import Tasks
from fewfit.validation.episodes import Episodes
from fewfit.validation.splits import Fold, Splitter

Solve = Callable[[Problem], Solution]

LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# An episode has p rows, but within EPISODE. With more than p, every rank would predict alike.
EPISODE = 4, 32
# A higher rank must lower the squared error by STANDARD_ERRORS, and by SHARE of itself.
STANDARD_ERRORS, SHARE = 2.0, 0.002


def folds_of(problem: Problem) -> list[Fold]:
    """The folds on which a fit makes all of its choices."""
    return problem.recall(Fold, lambda: _draw_folds(problem))


def give_folds(problem: Problem, folds: list[Fold]) -> None:
    """Supply the folds, for tasks whose scaled rows no longer show their order."""
    problem.recall(Fold, lambda: folds)


def _draw_folds(problem: Problem) -> list[Fold]:
    scaling = choose_scaling(problem.tasks, problem.moments())
    sample = sample_of(problem.tasks.sample())
    return Splitter.by_values(sample, scaling, problem.seed).folds()


@once
def training_sets(problem: Problem) -> list[Tasks]:
    """The tasks that each of those folds learns from. Fits to them share what they measure."""
    return [fold.train() for fold in folds_of(problem)]


def solve_at_best_rank(solve: Solve, problem: Problem) -> Solution:
    """`solve` at the lowest rank that no other clearly beats, or else at the rank given."""
    if not problem.choose_rank:
        return solve(problem)
    search = replace(problem.during(0, 0.8, "rank"), choose_rank=False)
    folds = folds_of(problem)
    errors, priors = _search(solve, search, folds) if folds else ({}, {})
    rank = _choose(errors) if errors else 1

    solution = solve(replace(problem.during(0.8, 1), rank=rank, choose_rank=False))
    tried = [(r, problem.y_scale * float(np.sqrt(errors[r].sum()))) for r in sorted(errors)]
    return replace(solution, rank_search=tuple(tried), fold_priors=priors.get(rank, ()))


def fit_folds(solve: Solve, problem: Problem) -> tuple[Prior, ...]:
    """The prior that `solve` gives in each of the problem's folds, at the problem's rank."""
    priors, trains = [], training_sets(problem)
    for number, train in enumerate(trains):
        part = problem.during(number / len(trains), (number + 1) / len(trains))
        solution = solve(replace(part, tasks=train, rank=min(problem.rank, train.n_tasks)))
        shifted = train.transform(subtract_offset, solution.offset)
        prior = solution.prior or fixed_basis_prior(shifted, solution.basis)
        priors.append(shift_intercept(prior, solution.offset))
    return tuple(priors)


def shift_intercept(prior: Prior, offset: float) -> Prior:
    """The prior of y + offset. The offset is 0 unless the first column is the intercept."""
    return replace(prior, mean=np.append(prior.mean[0] + offset, prior.mean[1:]))


def _search(
    solve: Solve, problem: Problem, folds: list[Fold]
) -> tuple[dict[int, Floats], dict[int, tuple[Prior, ...]]]:
    """For each tried rank, every held-out task's part of the mean squared error, and the priors."""
    size = int(np.clip(problem.tasks.n_features, *EPISODE))
    tests = [fold.episodes(size) for fold in folds]
    n_scored = sum(int(test.scored.sum()) for test in tests)
    # Ranks that both fit exactly differ by rounding alone, and should tie.
    least = 1e-8 * problem.tasks.summary.mean_square
    highest = min(problem.rank, LADDER[-1], *(train.n_tasks for train in training_sets(problem)))
    errors: dict[int, Floats] = {}
    priors = {}
    while rank := _next_rank(errors, highest):
        # How many ranks it will take is not known, so each gets a share of what is left.
        part = problem.during(1 - 0.8 ** len(errors), 1 - 0.8 ** (len(errors) + 1))
        priors[rank] = fit_folds(solve, replace(part, rank=rank))
        pairs = zip(tests, priors[rank], strict=True)
        errors[rank] = np.concatenate([_task_errors(*pair, least) for pair in pairs]) / n_scored
    return errors, priors


def _next_rank(errors: dict[int, Floats], highest: int) -> int | None:
    """Climb the ladder until two more ranks bring nothing, then close in on the choice."""
    if not errors:
        return 1
    tried, chosen = sorted(errors), _choose(errors)
    lowest = min(e.sum() for e in errors.values())
    useful = next(rank for rank in tried if errors[rank].sum() <= (1 + SHARE) * lowest)
    if tried[-1] - useful < 2 and tried[-1] < highest:
        return min(highest, next(rung for rung in LADDER if rung > tried[-1]))
    place = tried.index(chosen)
    for neighbour in tried[max(0, place - 1) : place + 2]:
        if abs(neighbour - chosen) > 1:
            return (neighbour + chosen) // 2
    return None


def _choose(errors: dict[int, Floats]) -> int:
    best = min(errors.values(), key=np.sum)

    def is_beaten(rank: int) -> bool:
        excess = errors[rank] - best
        noise = STANDARD_ERRORS * excess.std() / np.sqrt(len(excess))
        return bool(excess.mean() > max(noise, SHARE * best.mean()))

    return next(rank for rank in sorted(errors) if not is_beaten(rank))


def _task_errors(episodes: Episodes, prior: Prior, least: float) -> Floats:
    squares = np.maximum(episodes.forecast(prior).error ** 2, least)
    return np.bincount(np.repeat(episodes.task, episodes.scored.sum(axis=1)), squares).astype(float)
