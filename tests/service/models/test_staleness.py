"""The verdict on simulated streams of appended rows, scored as the service scores them."""

import numpy as np
import pytest

import fewfit
from fewfit_service.models.scoring import Appended, score
from fewfit_service.models.served import Served
from fewfit_service.models.staleness import EARLIEST_ROWS, LATEST_ROWS, NO_SCORES, why_stale

N_TASKS = 80


class Shops:
    def __init__(self, noise):
        self.rng, self.noise = np.random.default_rng(0), noise
        self.theta = self.rng.normal([50, -3, 0.5], [8, 1, 0], (1_000, 3))
        self.scale = np.exp(self.rng.normal(0, 0.4 * (noise == "unequal"), 1_000))
        parts = [self.draw(task, 12) for task in range(N_TASKS)]
        (x, y), ids = map(np.concatenate, zip(*parts, strict=True)), np.repeat(range(N_TASKS), 12)
        rows = [{"t": t, "a": a, "b": b, "y": v} for t, (a, b), v in zip(ids, x, y, strict=True)]
        pipeline = fewfit.Pipeline.fit(rows, task="t", target="y", method="meta_sp_ml", rank=2)
        held_out = fewfit.diagnose(fewfit.Tasks.from_rows(x, y, ids), pipeline.model).held_out
        self.served = Served("shops", 1, "job", "dataset", pipeline, held_out=held_out)
        self.tasks = {task: pipeline.model.adapt(*part) for task, part in enumerate(parts)}
        self.scores = NO_SCORES

    def draw(self, task, n, times=1):
        x = self.rng.normal(size=(n, 2))
        noise = self.rng.standard_t(3, n) if self.noise == "heavy" else self.rng.normal(size=n)
        if self.noise == "spiky":
            noise *= np.where(self.rng.random(n) < 0.05, 8, 1)
        return x, self.theta[task, 0] + x @ self.theta[task, 1:] + times * self.scale[task] * noise

    def append(self, task, n, times=1):
        """Why the version is stale afterwards, if it is."""
        x, y = self.draw(task, n, times)
        before = self.tasks.get(task, self.served.pipeline.population)
        appended = Appended(str(task), before, fewfit.Rows(x, y), max(0, n - LATEST_ROWS))
        (scores,) = score(self.served, [appended])
        self.tasks[task], self.scores = before.extend(x, y), np.concatenate([self.scores, scores])
        earliest = self.scores[:-LATEST_ROWS][:EARLIEST_ROWS]
        return why_stale(earliest, self.scores[-LATEST_ROWS:])


@pytest.mark.parametrize("noise", ["gaussian", "heavy", "spiky", "unequal"])
@pytest.mark.parametrize("n_busy", [2, N_TASKS])
def test_only_a_real_change_makes_a_version_stale(noise, n_busy):
    shops = Shops(noise)
    assert not any(shops.append(i % n_busy, 5) for i in range(300))
    assert any(shops.append(i % n_busy, 5, times=2) for i in range(40))


@pytest.mark.parametrize("noise", ["gaussian", "heavy", "spiky"])
@pytest.mark.parametrize("n_busy", [1, N_TASKS])
def test_errors_that_are_double_from_the_start_are_noticed(noise, n_busy):
    shops = Shops(noise)
    assert any(shops.append(i % n_busy, 5, times=2) for i in range(40))


def test_the_usual_error_is_not_held_against_tasks_that_have_always_been_noisy():
    shops = Shops("unequal")
    noisiest = np.argsort(-shops.scale[:N_TASKS])[: N_TASKS // 4].tolist()
    assert not any("usual" in (shops.append(task, 5) or "") for task in noisiest * 4)


def test_a_new_task_that_brings_many_rows_does_not_repeat_its_first_error():
    shops = Shops("gaussian")
    assert not any(shops.append(N_TASKS + i, 300) for i in range(20))
    assert len(shops.scores) == 20 * LATEST_ROWS


def test_a_few_rows_count_only_if_their_evidence_is_overwhelming():
    shops = Shops("spiky")
    assert not any(shops.append(task, 1, times=2) for task in range(49))
    shops.scores = NO_SCORES
    verdicts = [shops.append(task, 1, times=200) for task in range(50, 65)]
    assert not any(verdicts[:5])
    assert "held only" in verdicts[-1]


def test_tasks_that_are_scored_together_get_the_scores_that_they_would_alone():
    shops = Shops("gaussian")
    appended = [
        Appended(str(task), shops.tasks.get(task), fewfit.Rows(*shops.draw(task, n)), first)
        for task, n, first in [(0, 1, 0), (1, 30, 4), (2, 0, 0), (200, 9, 0), (201, 9, 5)]
    ]
    for own, together in zip(appended, score(shops.served, appended), strict=True):
        before = own.before or shops.served.pipeline.population
        (alone,) = score(shops.served, [own._replace(before=before)])
        assert len(together) == len(own.rows.y) - own.first
        for field in ("task", "excess", "missed", "expected_error"):
            assert together[field] == pytest.approx(alone[field], rel=1e-5)


def test_a_flexible_model_also_promises_a_median_error():
    rng, ids = np.random.default_rng(0), np.repeat(range(30), 12)
    x = rng.normal(size=(len(ids), 1))
    tasks = fewfit.Tasks.from_rows(x, x[:, 0] + ids + rng.normal(size=len(ids)), ids)
    line = fewfit.diagnose(tasks, fewfit.fit(tasks, "flexible", 1)).held_out[-1]
    assert line.median_error == pytest.approx(0.67 * line.model, rel=0.15)
    assert line.task_spread < 0.15


def test_yes_and_no_is_judged_by_its_deviance_alone():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(800, 1))
    y = (rng.random(800) < 1 / (1 + np.exp(-3 * x[:, 0]))).astype(float)
    rows = [{"t": i % 40, "a": x[i, 0], "y": y[i]} for i in range(600)]
    pipeline = fewfit.Pipeline.fit(rows, task="t", target="y", method="flexible")
    tasks = fewfit.Tasks.from_rows(x[:600], y[:600], np.arange(600) % 40)
    held_out = fewfit.diagnose(tasks, pipeline.model).held_out
    served = Served("shops", 1, "job", "dataset", pipeline, held_out=held_out)

    def scored(answers):
        parts = zip(np.split(x[600:], 200), np.split(answers, 200), strict=True)
        return np.concatenate(score(served, [Appended("t", None, fewfit.Rows(*p)) for p in parts]))

    usual, p = scored(y[600:]), pipeline.population.predict(x[600:])
    assert usual["error"] ** 2 == pytest.approx(-2 * np.log(np.where(y[600:], p, 1 - p)), rel=1e-4)
    assert np.isnan(usual["missed"]).all()
    assert why_stale(NO_SCORES, usual) is None
    assert why_stale(NO_SCORES, scored(1 - y[600:])) is not None
