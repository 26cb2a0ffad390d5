import math
import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fewfit
from fewfit.kernels import blocks

V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, math.inf),
        ({"cpu.max": "max 100000\n"}, math.inf),
        ({"cpu.max": "150000 100000\n"}, 1.5),
        ({"pod/cpu.max": "200000 100000\n", "pod/app/cpu.max": "400000 100000\n"}, 2),
        (V1 | {"cpu/cpu.cfs_quota_us": "50000\n"}, 0.5),
        (V1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, math.inf),
    ],
)
def test_the_quota_is_the_tightest_over_the_process(tmp_path, files, cores):
    for name, text in (files | {"own": "0::/pod/app\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert blocks.cpu_quota(tmp_path, tmp_path / "own") == cores


def test_blas_follows_the_quota_during_a_fit_only(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    monkeypatch.setattr(blocks, "cpu_quota", lambda: 0.5)
    during = []
    with threadpool_limits(2):
        tasks = fewfit.simulate(30, 8, blocks.WIDE + 1, 2).tasks
        fewfit.fit(tasks, "meta_sp", 2, progress=lambda _: during.append(threads()))
        assert (during[0], threads()) == ({1}, {2})


def test_one_huge_task_leaves_no_block_empty(monkeypatch):
    monkeypatch.setattr(blocks, "MIN_BLOCK", 10)
    monkeypatch.setattr(blocks, "MAX_BLOCK", 60)
    rows = fewfit.simulate(1, 100, 6, 2).tasks
    tasks = fewfit.Tasks(rows.x, rows.y, [0, 1, 99, 100], ["a", "b", "c"])
    assert blocks.map_blocks(tasks, lambda first, last: (first, last)) == [(0, 2), (2, 3)]


def test_warming_up_starts_no_thread_and_a_forked_child_can_fit():
    script = """
import os, threading, fewfit
fewfit.warm_up()
assert threading.active_count() == 1
tasks = fewfit.simulate(300, 10).tasks
rank = fewfit.fit(tasks, "meta_sp", 5).rank
if os.fork() == 0:
    os._exit(fewfit.fit(tasks, "meta_sp", 5).rank)
assert os.waitstatus_to_exitcode(os.wait()[1]) == rank
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
