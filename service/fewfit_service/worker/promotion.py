"""Decides whether a fit's new version may take an alias from the version that has it.

Both are tested on the same rows, which neither learned from. A refit has learned every row, so it
is represented by a trial: the same fit, without some of the rows that are new since the alias's
version. Those are the new rows of half the tasks. The other tasks keep theirs, since a trial that
ended in the middle of a shift would say little of a version that has seen all of it. If there are
no new rows, the alias's version is represented by a trial too, and both lack the latest rows.

A model that learns from spoiled rows predicts other spoiled rows better, so that test alone would
pass it. New rows must therefore also follow some pattern, though it need not be the old one.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
import sqlalchemy as sa
from numpy.typing import NDArray

import fewfit
from fewfit.arrays import Floats, Ints
from fewfit.carried import ROLES
from fewfit.features.spelling import count, fold, show
from fewfit.passes.sampling import LEAST_TASKS, draws, sample_size
from fewfit.progress import Report, part_of
from fewfit.validation.calibration import LEVEL
from fewfit_service.datasets import store as datasets
from fewfit_service.jobs.refits import request_of
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.settings import Settings
from fewfit_service.storage.db import Database, unpack_arrays
from fewfit_service.tasks import merging, store
from fewfit_service.tasks.merging import MergedDataset
from fewfit_service.tasks.replaying import is_worse, learned_until, paired_errors, rms
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import FitRequest, Promotion
from fewfit_service.worker import training

Mask = NDArray[np.bool_]

# A test takes at least MIN_ROWS rows, and at most MAX_ROWS or MAX_SHARE of the table.
MIN_ROWS, MAX_ROWS, MAX_SHARE = 5, 5_000, 0.2
# New rows are spoiled if nothing predicts them within SPOILED times the error that was expected.
SPOILED, FOLDS = 2.5, 3
NORMAL_WIDTH = 3.29  # of a 90% interval, in standard deviations


@dataclass(frozen=True)
class Rows:
    """Typed rows of a dataset, grouped by task."""

    frame: pl.DataFrame
    dataset: Dataset

    def __len__(self) -> int:
        return self.frame.height

    def where(self, mask: Mask) -> Self:
        return type(self)(self.frame.filter(mask), self.dataset)

    def informative(self) -> Self:
        """Without the rows whose weight, exposure or trials are 0, which test nothing."""
        names = [feature.name for feature in self.dataset.features if feature.role in ROLES]
        return self.where(np.asarray(self.frame[names].to_numpy().all(axis=1))) if names else self

    @property
    def ids(self) -> pl.Series:
        return self.frame[self.dataset.task]

    @property
    def y(self) -> Floats:
        return self.frame[self.dataset.target].to_numpy()

    def keys(self, pipeline: fewfit.Pipeline) -> pl.Series:
        """A hash of each row as a pipeline sees it. Equal rows of a task are numbered apart."""
        cells = np.column_stack([pipeline.encode(self.frame, "average"), self.y]) + 0.0
        hashed = pl.DataFrame(cells).with_columns(task=self.ids).hash_rows().to_frame("row")
        return hashed.with_columns(copy=pl.int_range(pl.len()).over("row")).hash_rows()


@dataclass(frozen=True)
class Incumbent:
    """The version that has the alias, how it was fitted, and until when it saw stored rows."""

    served: Served
    request: FitRequest
    dataset: Dataset
    until: float

    @classmethod
    def load(cls, conn: sa.Connection, name: str, alias: str) -> Self | None:
        if alias not in models.aliased(conn, name):
            return None
        served = Served.load(conn, f"{name}@{alias}")
        version = models.get(conn, f"{name}@{served.version}")
        dataset = datasets.get(conn, served.dataset)
        return cls(served, request_of(conn, version), dataset, learned_until(version, served))

    def learned(self, conn: sa.Connection, ids: list[str]) -> Rows:
        """The rows of these tasks that its fit saw, and at least one row."""
        spans = datasets.spans(conn, self.dataset.id, ids).values()
        ordered = sorted(spans, key=lambda span: span.start) or [range(1)]
        frames = [datasets.rows_in(conn, self.dataset.id, ordered)]
        if self.request.include_stored_tasks:
            for task, some in store.batches(conn, self.served.name, dict.fromkeys(ids, 0)).items():
                if earlier := [batch for batch in some if batch.stored_at < self.until]:
                    frames.append(merging.typed(task, earlier, self.dataset))
        rows = pl.concat(frames)
        return Rows(rows.sort(rows[self.dataset.task], maintain_order=True), self.dataset)


def judge(
    db: Database, request: FitRequest, new: models.NewVersion, settings: Settings, report: Report
) -> Promotion:
    assert request.promote is not None
    ref = f"{request.model}@{request.promote}"
    if (old := db.reading_with(Incumbent.load, request.model, request.promote)) is None:
        return Promotion(promoted=True, reason=f"There was no {ref} to compare it with.")
    try:
        found = _Contest(db, request, old, settings, report).decide(new)
    except (fewfit.InputError, ServiceError) as error:
        reason = f"It cannot be compared with {ref}, so promote it by hand if you want it. {error}"
        found = Promotion(promoted=False, reason=reason)
    return found.model_copy(update={"old_version": old.served.version})


@dataclass(frozen=True)
class _Contest:
    db: Database
    request: FitRequest
    old: Incumbent
    settings: Settings
    report: Report

    def decide(self, new: models.NewVersion) -> Promotion:
        dataset, old = self.db.reading_with(datasets.get, self.request.dataset), self.old
        targets = [(fold(own.target), own.positive) for own in (dataset, old.dataset)]
        if targets[0] != targets[1]:
            raise fewfit.InputError("They predict different things.")
        if not self.request.include_stored_tasks:
            pipeline = fewfit.Pipeline.from_saved(new.encoder, unpack_arrays(new.arrays))
            at = dataset.created_at.timestamp()
            served = Served(new.name, 0, "", dataset.id, pipeline, uploaded_at=at)
            paired = self.db.reading_with(paired_errors, served, old.served, max(at, old.until))
            if len(paired[0]) >= MIN_ROWS:
                return self._verdict(*paired)
        return self._by_trial(self._sample(dataset).informative())

    def _by_trial(self, table: Rows) -> Promotion:
        old, pipeline = self.old, self.old.served.pipeline
        learned = self.db.reading_with(old.learned, table.ids.unique().to_list())
        keys, learned_keys = table.keys(pipeline), learned.keys(pipeline)
        is_new = ~keys.is_in(learned_keys.implode()).to_numpy()
        has_enough = is_new.sum() >= 2 * MIN_ROWS
        among = _half_the_tasks(table, is_new) if has_enough else np.ones_like(is_new)
        is_test = _latest(table, among)
        known, test = table.where(~is_test), table.where(is_test)
        trial = self._fit(self.request, known, part_of(self.report, 0.0, 0.7))
        if not has_enough:
            is_tested = learned_keys.is_in(keys.filter(is_test).implode()).to_numpy()
            pipeline = self._fit(
                old.request, learned.where(~is_tested), part_of(self.report, 0.7, 1)
            )
        errors = [_predict(own, known, test)[0] - test.y for own in (trial, pipeline)]
        found = self._verdict(errors[0], errors[1], test.ids.rle_id().to_numpy().astype(np.int64))
        (usual,) = _promised(old.served, np.array([len(table) / table.ids.n_unique()]))
        if not is_new.any() or rms(errors[0]) < min(rms(errors[1]) / 2, SPOILED * usual):
            return found  # or the trial itself has found the new rows' pattern
        spoiled = _why_spoiled(old.served, learned, table.where(is_new))
        return found.model_copy(update={"promoted": False, "reason": spoiled}) if spoiled else found

    def _sample(self, dataset: Dataset) -> Rows:
        """The rows that the fit learned from: of all tasks, or if they are too many, of some."""
        chunks = datasets.chunks(self.db, dataset)
        if self.request.include_stored_tasks:
            chunks = MergedDataset.load(self.db, dataset, self.request.model).chunks()
        size = sample_size(dataset.n_rows, dataset.width)
        if size == dataset.n_rows:
            frames = list(chunks)
        elif dataset.source:  # an import's tasks lie in random order already
            frames = [next(chunks)]
            while (size := size - frames[-1].height) > 0 and (
                more := next(chunks, None)
            ) is not None:
                frames.append(more)
        else:
            share = max(size / dataset.n_rows, LEAST_TASKS / dataset.n_tasks)
            frames = [c.filter(draws(c[dataset.task].to_numpy()) < share) for c in chunks]
        rows = pl.concat(frames)
        return Rows(rows.sort(rows[dataset.task], maintain_order=True), dataset)

    def _fit(self, request: FitRequest, rows: Rows, report: Report) -> fewfit.Pipeline:
        data = training.encode(
            lambda _: iter([rows.frame]), rows.dataset, request.log, None, self.settings
        )
        return fewfit.Pipeline(data.encoder, data.target, training.fit(request, data, report))

    def _verdict(self, new: Floats, old: Floats, tasks: Ints) -> Promotion:
        promoted = not is_worse(new, old, tasks)
        outcome = "That is worse, by more than chance explains."
        if promoted:
            outcome = "That is no worse." if rms(new) <= rms(old) else "That is close enough."
        reason = (
            f"On the same {count(len(new), 'latest row')}, which neither learned from, its error "
            f"is {_figure(rms(new))} and that of version {self.old.served.version} is "
            f"{_figure(rms(old))}. {outcome}"
        )
        return Promotion(
            promoted=promoted,
            reason=reason,
            new_error=rms(new),
            old_error=rms(old),
            n_rows=len(new),
        )


def _half_the_tasks(table: Rows, among: Mask) -> Mask:
    """Of some rows, those of every other task that has any."""
    is_chosen = among.copy()
    is_chosen[among] = table.where(among).ids.rle_id().to_numpy() % 2 == 0
    return is_chosen


def _latest(table: Rows, among: Mask) -> Mask:
    """As many of some rows as a test takes: the latest, by time or else by place in the task."""
    rows = table.where(among)
    if time := table.dataset.time:
        lateness = merging.column_values(rows.frame, time)
    else:
        place = (pl.int_range(pl.len()) + 1) / pl.len()
        lateness = rows.ids.to_frame("id").select(place.over("id")).to_series().to_numpy()
    order = np.lexsort((draws(np.arange(len(rows))), lateness))
    size = max(1, min(MAX_ROWS, int(MAX_SHARE * len(table))))
    is_latest = np.zeros(len(table), dtype=bool)
    is_latest[np.flatnonzero(among)[order[-size:]]] = True
    return is_latest


def _predict(pipeline: fewfit.Pipeline, known: Rows, asked: Rows) -> tuple[Floats, Floats, Ints]:
    """(n,) for each row: its prediction, its interval's width, and its task's `known` rows."""
    ids = asked.ids.unique(maintain_order=True)
    known = known.where(known.ids.is_in(ids.implode()).to_numpy())
    owner, known_owner = (
        rows.ids.cast(pl.Enum(ids)).to_physical().to_numpy() for rows in (asked, known)
    )
    rows = fewfit.Rows(pipeline.encode(known.frame, "average"), pipeline.target.encode(known.y))
    sizes = np.bincount(known_owner, minlength=len(ids))
    tasks = pipeline.model.adapt_many(rows.take(np.argsort(known_owner, kind="stable")), sizes)
    found = tasks.predictive(pipeline.encode(asked.frame, "average"), owner)
    lower, upper = pipeline.target.decode_interval(*found.interval(LEVEL))
    return pipeline.target.decode(found.mean), upper - lower, sizes[owner]


def _promised(served: Served, n_rows: Floats) -> Floats:
    """The RMSE that the diagnostics promise for tasks with `n_rows`. Infinite if they do not."""
    if not (lines := served.held_out):
        return np.full(len(n_rows), math.inf)
    errors = [line.model if line.rmse is None else line.rmse for line in lines]
    return np.interp(n_rows, [line.rows for line in lines], errors)


def _why_spoiled(served: Served, learned: Rows, new: Rows) -> str | None:
    """Says so if the new rows are far from the version's predictions, and in no pattern.

    A pattern is what a linear model of those errors, fitted to new rows alone, can predict.
    """
    predicted, width, n_known = _predict(served.pipeline, learned, new)
    owner = new.ids.rle_id().to_numpy()
    n_new = (np.bincount(owner) * (FOLDS - 1) // FOLDS)[owner]
    expected = np.maximum(_promised(served, n_known + n_new), width / NORMAL_WIDTH * (n_known > 0))
    errors = new.y - predicted
    if not expected.all() or rms(errors / expected) <= SPOILED:
        return None
    x = np.column_stack([np.nan_to_num(served.pipeline.encode(new.frame, "average")), predicted])
    left = min(errors, _unexplained(x, errors, owner), key=lambda own: rms(own / expected))
    if rms(left / expected) <= SPOILED:
        return None
    worst = int(np.argmax(np.abs(left / expected)))
    return (
        f"The {count(len(new), 'row')} that version {served.version} has not learned look spoiled: "
        f"even a fit to them alone errs by {_figure(rms(left))}, where {_figure(rms(expected))} "
        f"was expected. The worst is {new.y[worst]:.12g} in task {show(new.ids[worst])}. Correct "
        "them and refit, or promote this version by hand."
    )


def _unexplained(x: Floats, y: Floats, owner: Ints) -> Floats:
    """(n,) the cross-validated residuals of a linear model with tasks `owner`, which ascend."""
    residuals, folds = y.copy(), np.arange(len(y)) % FOLDS
    for is_out in (folds == number for number in range(FOLDS)):
        rows, sizes = fewfit.Rows(x, y).take(~is_out), np.bincount(owner, ~is_out).astype(np.int64)
        with suppress(fewfit.FewfitError):  # too few rows to find a pattern in
            model = fewfit.fit(fewfit.Tasks.from_rows(rows.x, rows.y, owner[~is_out]))
            residuals[is_out] -= model.adapt_many(rows, sizes).predict(x[is_out], owner[is_out])
    return residuals


def _figure(error: float) -> str:
    return f"{error:,.0f}" if 1_000 <= error < 1e15 else f"{error:.4g}"
