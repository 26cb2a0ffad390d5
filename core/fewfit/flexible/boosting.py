"""Shared trees, boosted on the tasks' marginal likelihood.

The gradient is C⁻¹r, so a tree is not spent on what a task's own terms explain. See Sigrist,
"Gaussian Process Boosting", JMLR 23, 2022. XGBoost grows the trees; a `Forest` holds them.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats, diagonal_of
from fewfit.errors import NotInstalledError
from fewfit.flexible.candidate import Candidate
from fewfit.flexible.sample import Windows
from fewfit.model.mean import MAX_LEAVES, Forest, Trees
from fewfit.model.propagation import LeaveOneOut
from fewfit.progress import Progress, Report

if TYPE_CHECKING:
    import xgboost

MAX_EDGES = 47
# Hessians are scaled to a mean of 1, so `min_child_weight` and `lambda` count rows.
SETTINGS = {
    "max_depth": MAX_LEAVES.bit_length() - 1,
    "eta": 0.08,
    "subsample": 0.7,
    "colsample_bynode": 0.6,
    "min_child_weight": 3,
    "lambda": 4,
    "base_score": 0.0,
    "max_bin": MAX_EDGES + 2,
}
# Trees are added STAGE at a time. The sites and the held-out score are updated in between.
STAGE, MAX_STAGES = 10, 40
# Boosting ends once PATIENCE stages together gain less than MIN_GAIN in log score a row.
PATIENCE, MIN_GAIN = 3, 0.001
# From this many cells on, a tree gains from more than one thread.
THREADED_CELLS = 500_000


def _load_xgboost() -> ModuleType:
    """Imported late, since only a flexible fit needs it."""
    try:
        import xgboost
    except (ImportError, OSError, ValueError) as error:  # XGBoostError is a ValueError
        remedy = "Install fewfit again, with all its dependencies."
        if sys.platform == "darwin" and not isinstance(error, ImportError):
            remedy = "On macOS it needs OpenMP: run `brew install libomp`."
        message = f"The method `flexible` needs XGBoost, which cannot be loaded. {remedy}"
        raise NotInstalledError(message) from error
    return xgboost


@dataclass(frozen=True, eq=False)
class Bins:
    """Each column's `edges` (p, MAX_EDGES), and every row's bins as XGBoost takes them.

    Trees only rise with a column whose sign in `monotone` (p,) is 1, and only fall if it is −1.
    """

    edges: Floats
    matrix: "xgboost.DMatrix"
    threads: int
    monotone: Floats | None = None

    @classmethod
    def of(cls, rows: Floats, time: int | None = None, monotone: Floats | None = None) -> "Bins":
        """The `time` gets one bin: a tree would carry the last rows' luck into the future."""
        xgboost = _load_xgboost()
        edges = np.full((rows.shape[1], MAX_EDGES), np.inf)
        bins = np.empty(rows.shape, dtype=np.float32)
        for column, values in enumerate(rows.T):
            own = np.empty(0) if column == time else _edges(values)
            edges[column, : len(own)], bins[:, column] = own, own.searchsorted(values)
        threads = kernels.blocks.cores() if rows.size > THREADED_CELLS else 1
        return cls(edges, xgboost.DMatrix(bins, nthread=threads), threads, monotone)

    def blank_trees(self, count: int = 0) -> Trees:
        """Trees in which every bin can reach every leaf."""
        shape = len(self.edges), MAX_EDGES + 1, count
        return Trees(np.full(shape, 2**MAX_LEAVES - 1, np.uint32), np.zeros((count, MAX_LEAVES)))


@dataclass(frozen=True, eq=False)
class Boosting:
    """Trees on top of the values `start` (F + 1, N), learned from some windows of rows."""

    candidate: Candidate
    bins: Bins
    windows: Windows
    start: Floats
    seed: int

    def in_folds(self, size: int, report: Report) -> tuple[int, Floats]:
        """The stages that episodes of this size ask for, and the values (F + 1, N) after them.

        The last row, of the fit to all rows, is still that of `start`.
        """
        folds = range(len(self.candidate.sample.folds))
        if not folds:
            return 0, self.start
        test = self.candidate.test(size, self.start)

        def score(values: Floats) -> float:
            nonlocal test
            test = test.about(values)
            return float(test.log_scores().mean())

        def watch(fraction: float) -> None:
            report(Progress("trees", fraction, 0, None))

        stages, values = boost_folds([self._booster(fold) for fold in folds], score, watch)
        return stages, np.vstack([values, self.start[-1]])

    def on_all_rows(self, stages: int, report: Report) -> tuple[Trees, Floats]:
        """The trees, and the values (N,) with them."""
        if not stages:
            return self.bins.blank_trees(), self.start[-1]
        booster = self._booster(-1)
        for stage in range(stages):
            booster.add_stage()
            report(Progress("trees", (stage + 1) / stages, 0, None))
        return booster.trees(), booster.values

    def _booster(self, fold: int) -> "Booster":
        windows = self.windows.only(self.candidate.sample.training[fold]).without_empty()
        solved = self.candidate.solve(windows, self.start)
        return Booster(self.bins, windows, solved, self.start[fold], self.seed + fold + 1)


class Booster:
    """Adds trees to the values `start` (N,), learning from some solved windows."""

    def __init__(
        self, bins: Bins, windows: Windows, solved: LeaveOneOut, start: Floats, seed: int
    ) -> None:
        import xgboost

        self.values = self._start = start
        self._bins, self._windows = bins, windows
        self._solved = solved.about(start[windows.rows]).refined(3)
        self._unit = diagonal_of(self._solved.precision)[windows.present].mean()
        settings: dict[str, Any] = SETTINGS | {"seed": seed, "nthread": bins.threads}
        if bins.monotone is not None:
            settings |= {"monotone_constraints": tuple(map(int, bins.monotone))}
        self._booster, self._n_trees = xgboost.Booster(settings, [bins.matrix]), 0

    def add_stage(self) -> None:
        (rows, present), matrix = self._windows, self._bins.matrix
        gradient, hessian = np.zeros((2, len(self.values)), dtype=np.float32)
        learned = rows[present]
        hessian[learned] = diagonal_of(self._solved.precision)[present] / self._unit
        for _ in range(STAGE):
            gradient[learned] = self._solved.dual[present] / -self._unit
            self._booster.boost(matrix, self._n_trees, grad=gradient, hess=hessian)
            self._n_trees += 1
            added = self._booster.predict(matrix, output_margin=True, validate_features=False)
            self.values = self._start + added
            self._solved = self._solved.about(self.values[rows])
        self._solved = self._solved.refined(1)

    def trees(self) -> Trees:
        return _read_trees(self._booster, self._bins)


def fit_forest(rows: Floats, y: Floats, weights: Floats, settings: dict[str, float]) -> Forest:
    """Plain boosting on the squared error. `settings` are XGBoost's, and the number of `rounds`."""
    import xgboost

    bins = Bins.of(rows if len(rows) else np.zeros((1, rows.shape[1])))
    if len(rows) < 2 * settings["min_child_weight"]:
        return Forest.of(bins.edges, [bins.blank_trees()])
    bins.matrix.set_info(label=y, weight=weights)
    given = SETTINGS | settings | {"nthread": bins.threads}
    booster = xgboost.train(given, bins.matrix, int(given.pop("rounds")))
    return Forest.of(bins.edges, [_read_trees(booster, bins)])


def _read_trees(booster: "xgboost.Booster", bins: Bins) -> Trees:
    trees = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]
    masks, leaves = bins.blank_trees(len(trees))
    for number, tree in enumerate(trees):
        values = _mark(tree, 0, 0, masks[:, :, number])
        leaves[number, : len(values)] = values
        masks[:, :, number] &= 2 ** len(values) - 1
    return Trees(masks, leaves)


def boost_folds(
    boosters: list[Booster], score: Callable[[Floats], float], watch: Callable[[float], None]
) -> tuple[int, Floats]:
    """The number of stages with the best held-out `score`, and the folds' values (F, N) there."""
    best, values = 0, np.array([booster.values for booster in boosters])
    scores = [score(values)]
    for stage in range(1, MAX_STAGES + 1):
        for booster in boosters:
            booster.add_stage()
        now = np.array([booster.values for booster in boosters])
        scores.append(score(now))
        watch(stage / MAX_STAGES)
        if scores[-1] > scores[best]:
            best, values = stage, now
        if stage >= PATIENCE and max(scores[-PATIENCE:]) < max(scores[:-PATIENCE]) + MIN_GAIN:
            break
    return best, values


def _edges(values: Floats) -> Floats:
    """Halfway between neighbouring values, at quantiles if there are too many."""
    ordered = np.sort(values)
    gaps = np.flatnonzero(np.diff(ordered) > 1e-9)  # smaller ones are rounding errors
    if len(gaps) > MAX_EDGES:
        quantiles = (len(values) - 1) * np.linspace(0, 1, MAX_EDGES + 2)[1:-1]
        gaps = gaps[np.unique(gaps.searchsorted(quantiles.astype(int)).clip(max=len(gaps) - 1))]
    return (ordered[gaps] + ordered[gaps + 1]) / 2


def _mark(tree: dict[str, Any], node: int, first_leaf: int, masks: Any) -> list[float]:
    """The values of a node's leaves. Clears their bits in the bins (p, E + 1) that miss them."""
    left, condition = tree["left_children"][node], tree["split_conditions"][node]
    if left < 0:
        return [condition]  # where XGBoost keeps a leaf's value
    low = _mark(tree, left, first_leaf, masks)
    high = _mark(tree, tree["right_children"][node], first_leaf + len(low), masks)
    bins, cut = masks[tree["split_indices"][node]], max(0, int(np.ceil(condition)))
    bins[cut:] &= ~np.uint32((2 ** len(low) - 1) << first_leaf)
    bins[:cut] &= ~np.uint32((2 ** len(high) - 1) << first_leaf + len(low))
    return low + high
