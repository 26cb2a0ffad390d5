from collections import Counter
from dataclasses import replace

import pytest

import fewfit
from fewfit import kernels
from fewfit.linear.problem import Problem, once
from fewfit.validation.splits import Splitter
from tests.core.problems import ragged

TASKS = ragged().tasks


def test_a_result_is_shared_by_problems_with_the_same_tasks_only():
    work, problem = once(lambda problem: [problem.tasks.n_rows]), Problem(TASKS, 1)
    assert work(problem) is work(replace(problem.during(0, 0.5), rank=2))
    assert work(replace(problem, tasks=TASKS.select(TASKS.y > 0))) == [(TASKS.y > 0).sum()]


@pytest.mark.parametrize("method", ["auto", "meta_sp"])
def test_a_fit_measures_standardises_and_splits_the_table_once(method, monkeypatch):
    calls = Counter()

    def count(owner, name, is_whole_table):
        original = getattr(owner, name)

        def counted(*args):
            calls[name] += is_whole_table(*args)
            return original(*args)

        monkeypatch.setattr(owner, name, counted)

    count(kernels.columns, "moments", lambda _, x: len(x) == TASKS.n_rows and x.shape[1] > 1)
    count(kernels.columns, "standardise", lambda *_: True)
    count(Splitter, "folds", lambda _: True)
    fewfit.fit(TASKS, method)
    assert calls == {"moments": 1, "standardise": 1, "folds": 1}
