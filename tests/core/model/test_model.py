import io
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fewfit
from tests.core.problems import changed, ragged


@pytest.fixture(scope="module")
def tasks():
    tasks = ragged().tasks
    return changed(tasks, x=tasks.x * np.logspace(-2, 2, 7) + 5, y=30 * tasks.y + 100)


@pytest.mark.parametrize("method", ["meta_sp", "auto"])
def test_a_stored_model_answers_the_same(tasks, method):
    model, file = fewfit.fit(tasks, method), io.BytesIO()
    np.savez(file, **model.to_arrays())
    file.seek(0)
    stored = fewfit.Model.from_arrays(np.load(file, allow_pickle=False))
    for name in ("options", "convergence", "rank_search", "warnings"):
        assert getattr(stored, name) == getattr(model, name)
    assert stored.subspace() == model.subspace()
    bounds = [each.adapt(tasks.x[:3], tasks.y[:3]).interval(tasks.x) for each in (model, stored)]
    assert_array_equal(*bounds)
    with pytest.raises(fewfit.InputError, match="keeps no coefficients"):
        _ = stored.coefficients


def test_a_newer_format_is_refused(tasks):
    with pytest.raises(fewfit.InputError, match="Upgrade"):
        fewfit.Model.from_arrays(fewfit.fit(tasks, "mom", 1).to_arrays() | {"format": np.array(99)})


@pytest.mark.parametrize("intercept", [True, False])
def test_basis_and_coefficients_are_in_the_callers_units(tasks, intercept):
    model = fewfit.fit(tasks, "meta_sp", 2, intercept=intercept)
    assert model.basis.shape == (2, 7 + intercept)
    assert_allclose(model.basis @ model.basis.T, np.eye(2), atol=1e-12)
    offsets = model.coefficients - model.mean
    assert_allclose(offsets @ model.basis.T @ model.basis, offsets, atol=1e-7)


def test_a_process_that_only_serves_loads_neither_numba_nor_scipy(tasks, tmp_path):
    np.savez(tmp_path / "model.npz", **fewfit.fit(tasks, "meta_sp", 2).to_arrays())
    script = """
import sys, numpy, fewfit
fewfit.check_fit("burer_monteiro", 2, {}, n_tasks=9, n_features=7, intercept=True)
rows = fewfit.simulate(1, 5, 7, 2, 1.0, 0).tasks
fewfit.Model.from_arrays(numpy.load("model.npz")).adapt(rows.x, rows.y).interval(rows.x)
print(sorted({"numba", "scipy"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"[]"
