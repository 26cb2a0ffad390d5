import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fewfit import InputError, Tasks

X = np.arange(10.0).reshape(5, 2)
Y = np.arange(5.0)


def test_rows_are_grouped_in_order_of_first_appearance():
    tasks = Tasks.from_rows(X, Y, ["b", "a", "b", "c", "a"])
    assert tasks.ids.tolist() == ["b", "a", "c"]
    assert tasks.sizes.tolist() == [2, 2, 1]
    assert_array_equal(tasks.x, X[[0, 2, 1, 4, 3]])
    assert_array_equal(tasks.y, [0, 2, 1, 4, 3])


def test_ids_that_only_look_alike_stay_apart():
    assert Tasks.from_rows(X, Y, [7, "7", "007", 2**63 + 1, 2**63]).n_tasks == 5


def test_grouped_rows_are_not_copied():
    assert np.shares_memory(Tasks.from_rows(X, Y, [5, 5, 1, 1, 3]).x, X)


def test_select_drops_the_tasks_left_empty():
    tasks = Tasks.from_rows(X, Y, list("aabcc")).select(Y != 2)
    assert (tasks.ids.tolist(), tasks.offsets.tolist()) == (["a", "c"], [0, 2, 4])


@pytest.mark.parametrize(
    ("x", "y", "task", "message"),
    [
        (X, Y[:4], Y, "differ in length: 5, 4 and 5"),
        (Y, Y, Y, "x must have 2 dimension"),
        (X[:0], Y[:0], [], "one or more"),
        (np.where(X == 5, np.nan, X), Y, Y, r"x\[2, 1\] is nan"),
        (X, [0, 1, np.inf, 3, 4], Y, r"y\[2\] is inf"),
        (X, list("abcde"), Y, "y must be a regular array of real numbers"),
        (X * 1j, Y, Y, "real numbers"),
        (X, Y, [1, 1, None, 2, 2], "missing id"),
        (X, Y, np.array([1, 1, np.nan, 2, 2]), "missing id"),
    ],
)
def test_bad_rows_are_refused(x, y, task, message):
    with pytest.raises(InputError, match=message):
        Tasks.from_rows(x, y, task)


@pytest.mark.parametrize("offsets", [[0, 2, 6], [1, 2, 5], [0, 0, 5], [0, 7, 5], [0, 5]])
def test_offsets_that_a_kernel_would_overrun_are_refused(offsets):
    with pytest.raises(InputError, match="offsets"):
        Tasks(X, Y, offsets, ["a", "b"])
