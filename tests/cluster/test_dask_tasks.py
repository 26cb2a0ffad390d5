"""The library's fits on a real cluster, beside the same fits in memory."""

import gc
import os
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask import delayed
from dask.sizeof import sizeof
from numpy.testing import assert_allclose

import fewfit
from fewfit.carried import Carried
from fewfit.cluster import DaskTasks, on_workers, task_set
from fewfit.cluster.on_workers import HeldTasks, HeldValues
from fewfit.linear import pursuit
from fewfit.mixed import levels
from fewfit.passes import sampling
from fewfit.tasks import ColumnRoles
from tests.core.problems import ragged
from tests.harness import until

LOW_RANK = fewfit.simulate(1_000, 10, 50, 3).tasks


@pytest.fixture(autouse=True)
def on_the_workers(monkeypatch):
    """These tables are so small that they would be brought to this process."""
    monkeypatch.setattr(task_set, "is_taken_whole", lambda *size: False)


def cut(dask, tasks, count, **options):
    """Partitions at random, and an empty one."""
    homes = np.random.default_rng(count).integers(count, size=tasks.n_tasks)[tasks.owner]
    parts = [tasks.select(homes == home) for home in np.unique(homes)]
    loads = [delayed(pickle.loads)(pickle.dumps(part)) for part in (*parts, None)]
    return DaskTasks(dask.client, loads, **options)


def assert_same_fit(first, second, tasks):
    assert first.rank == second.rank
    bounds = [m.adapt(tasks.x[:3], tasks.y[:3]).interval(tasks.x[:50]) for m in (first, second)]
    assert_allclose(*bounds, atol=1e-6)
    assert fewfit.dist2(first.basis, second.basis) < 1e-6


@pytest.mark.parametrize("method", ["auto", "meta_sp_ml", "meta_sp"])
def test_a_fit_on_dask_is_the_fit_in_memory_and_gathers_no_theta(dask, method):
    model = fewfit.fit(cut(dask, LOW_RANK, 5), method, 3)
    assert_same_fit(model, fewfit.fit(LOW_RANK, method, 3), LOW_RANK)
    assert model.theta is None


@pytest.mark.parametrize(("share", "most_futures"), [(0.3, 2), (0.0, 7)])
def test_partitions_that_fit_in_memory_are_bundled_and_keep_their_order(
    dask, monkeypatch, share, most_futures
):
    monkeypatch.setattr(on_workers, "BUNDLED_SHARE", share)
    monkeypatch.setattr(on_workers, "FAN_IN", 2)  # so that sums are added on the workers
    loads = [delayed(fewfit.Tasks)([[1.0]], [n], [0, 1], [n]) for n in range(7)]
    parted = DaskTasks(dask.client, loads)
    assert most_futures - 1 <= len(parted._parts.tasks) <= most_futures
    numbers = parted.map(lambda part: part.y[0])
    assert numbers.map(int).gather(str) == list("0123456")
    assert numbers.reduce(pow, 2) == 91


def test_every_partition_informs_the_groups_effects(dask, monkeypatch):
    monkeypatch.setattr(sampling, "ROWS", 600)
    monkeypatch.setattr(levels, "FOLDS", 2)
    rng, task = np.random.default_rng(0), np.repeat(np.arange(600), 4)
    x = np.column_stack([rng.normal(size=len(task)), rng.integers(250, size=len(task))])
    effects, roles = rng.normal(0, 2, 250), ColumnRoles(carried=Carried(("group",)))
    y = x[:, 0] + effects[x[:, 1].astype(int)] + rng.normal(0, 0.3, len(task))
    parted = cut(dask, fewfit.Tasks.from_rows(x, y, task, roles), 2)
    unsampled = np.setdiff1d(x[:, 1], parted.sample().x[:, 1])
    new = fewfit.fit(parted, rank=1).adapt([], [])
    assert len(unsampled) > 3
    found = new.predict(np.column_stack([0 * unsampled, unsampled]))
    assert np.std(found - effects[unsampled.astype(int)]) < 0.3


def test_weights_count_on_dask_as_they_do_in_memory(dask, monkeypatch):
    monkeypatch.setattr(sampling, "ROWS", 600)
    world, rng = fewfit.simulate(200, 6, 4, 2).tasks, np.random.default_rng(0)
    weight = rng.choice([0.0, 1.0, 50.0], world.n_rows) * (world.owner > 0)
    y = world.y + rng.normal(0, 5, world.n_rows) / np.sqrt(weight + 0.01)
    roles = ColumnRoles(carried=Carried(("weight",)))
    tasks = fewfit.Tasks(np.column_stack([world.x, weight]), y, world.offsets, world.ids, roles)
    parts = [tasks.select(np.digitize(tasks.owner, [1, 90]) == k) for k in range(3)]
    parted = DaskTasks(dask.client, [delayed(pickle.loads)(pickle.dumps(p)) for p in parts])
    there, here = (fewfit.fit(own, "meta_sp_ml", 2) for own in (parted, tasks))
    assert there.carried == roles.carried
    assert_allclose(there.prior.noise_variance, here.prior.noise_variance, rtol=0.02)
    assert_allclose(there.mean, here.mean, atol=0.01)


def test_a_step_runs_once_however_often_its_results_are_used(dask):
    drawn = cut(dask, ragged().tasks, 2).map(lambda part: os.urandom(8))
    assert drawn.gather(bytes) == drawn.gather(bytes) == drawn.map(bytes).gather(bytes)


def test_a_small_table_is_fitted_in_this_process_as_a_large_one_would_be(dask, monkeypatch):
    monkeypatch.undo()
    parted = cut(dask, LOW_RANK, 3)
    assert parted.gather(lambda part: (os.getpid(), part.n_rows)) == [(os.getpid(), 10_000)]
    model = fewfit.fit(parted, "meta_sp", 3)
    assert_same_fit(model, fewfit.fit(LOW_RANK, "meta_sp", 3), LOW_RANK)
    assert model.theta is None
    with pytest.raises(fewfit.InputError, match="whole table in one process"):
        fewfit.fit(parted, "alt_min", 2)
    monkeypatch.setattr(sampling, "ROWS", 6_000)
    assert os.getpid() not in cut(dask, LOW_RANK, 3).gather(lambda part: os.getpid())


def test_a_table_larger_than_the_sample_is_screened_fitted_and_judged_alike(dask, monkeypatch):
    monkeypatch.setattr(sampling, "ROWS", 1_500)
    world = fewfit.simulate(900, 6, 4, 2).tasks
    y = world.y + world.x @ [1.0, 0.0, -2.0, 0.5]
    y[world.offsets[sampling.draws(world.ids).argmax()]] = 1e4  # in a task that is not sampled
    tasks = fewfit.Tasks(world.x, y, world.offsets, world.ids)
    parted = cut(dask, tasks, 2)
    assert parted.sample().n_rows < tasks.n_rows / 2
    models = fewfit.fit(parted), fewfit.fit(tasks)
    assert_same_fit(*models, tasks)
    there, here = map(fewfit.diagnose, (parted, tasks), models)
    assert there.held_out[-1].model_dump() == pytest.approx(here.held_out[-1].model_dump())
    assert there.warnings == here.warnings
    assert "outlying_rows" in [notice.code for notice in there.warnings]


def test_flexible_says_which_sample_it_learned_from(dask, monkeypatch):
    monkeypatch.setattr(sampling, "ROWS", 600)
    monkeypatch.setattr("fewfit.flexible.sample.MAX_ROWS", 300)
    parted = cut(dask, fewfit.simulate(600, 3, 1, 1).tasks, 2)
    (notice,) = (n for n in fewfit.fit(parted, "flexible").warnings if n.code == "sampled")
    assert "300 of 1,800 rows, in 100 of 600 tasks" in notice.message


def test_a_dask_frame_is_grouped_by_task_however_its_rows_lie(dask):
    tasks = ragged().tasks
    frame = pd.DataFrame(tasks.x).add_prefix("x").assign(y=tasks.y, shop=tasks.ids[tasks.owner])
    frame = dd.from_pandas(frame.sample(frac=1, random_state=0, ignore_index=True), npartitions=3)
    parted = DaskTasks.from_frame(dask.client, frame, task="shop", target="y")
    assert (parted.n_tasks, parted.n_rows) == (tasks.n_tasks, tasks.n_rows)
    assert_same_fit(*(fewfit.fit(given, "meta_sp", 2) for given in (parted, tasks)), tasks)
    with pytest.raises(fewfit.InputError, match="no column 'store'"):
        DaskTasks.from_frame(dask.client, frame, task="store", target="y")


def test_bad_partitions_are_refused_with_their_cause(dask):
    with pytest.raises(fewfit.InputError, match="Every partition is empty"):
        fewfit.fit(DaskTasks(dask.client, [delayed(None)]))
    with pytest.raises(fewfit.InputError, match=r"must be a fewfit\.Tasks or None, not int"):
        fewfit.fit(DaskTasks(dask.client, [delayed(1)]))
    with pytest.raises(RuntimeError, match="different environments"):  # it lacks this module
        DaskTasks(dask.client, [delayed(ragged)()])


def test_a_lost_worker_costs_only_time_and_the_cluster_is_left_empty(dask):
    def kill_once(progress):
        if progress.iteration == 3 and not killed:
            killed.append(dask.kill_a_worker())

    killed, before = [], dask.n_tasks()
    model = fewfit.fit(cut(dask, LOW_RANK, 4), "meta_sp", 3, progress=kill_once)
    assert killed
    assert_same_fit(model, fewfit.fit(LOW_RANK, "meta_sp", 3), LOW_RANK)
    gc.collect()
    until(lambda: dask.n_tasks() <= before)
    dask.ready()


def test_a_state_is_held_without_its_rows():
    start, tasks = pursuit.start(LOW_RANK, 1.0), HeldTasks({4: LOW_RANK})
    held = pickle.loads(pickle.dumps(HeldValues.of({4: start}, tasks)))
    assert start.gradients.nbytes < sizeof(held) < LOW_RANK.x.nbytes / 5
    assert sizeof(tasks) > LOW_RANK.x.nbytes
    assert held.values(tasks)[4].tasks is LOW_RANK
    assert_allclose(held.values(tasks)[4].gradients, start.gradients)
