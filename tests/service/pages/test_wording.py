from types import SimpleNamespace

import pytest

from fewfit.validation.scores import HeldOut
from fewfit_service.pages.wording import advice, headline


def version(errors, pooled=9.0, per_task=8.0, forward=False):
    lines = [
        HeldOut(rows=rows, n_tasks=9, model=error, pooled=pooled, per_task=per_task, coverage=0.9)
        for rows, error in errors.items()
    ]
    diagnostics = SimpleNamespace(held_out=lines, forward=forward, family="number")
    return SimpleNamespace(target="sales", diagnostics=diagnostics)


@pytest.mark.parametrize(
    ("pooled", "ending"),
    [
        (9.0, "2.00; each task alone gives 8.00."),
        (3.0, "2.00; one model for all tasks gives 3.00."),
    ],
)
def test_the_headline_names_the_best_rival(pooled, ending):
    assert headline(version({0: 7.0, 5: 2.0}, pooled)).endswith(ending)


def test_forward_errors_say_so_and_may_rise_with_the_rows():
    drifting = version({0: 7.0, 5: 2.0, 100: 4.0}, forward=True)
    assert "2.00 on its next four rows" in headline(drifting)
    assert "latest 5 rows predict better than its latest 100" in advice(drifting)
