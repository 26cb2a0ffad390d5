import pytest

import fewfit


@pytest.mark.parametrize("method", ["meta_sp", "meta_sp_ml"])
@pytest.mark.parametrize("rank", [1, 2, 5, 7])
def test_the_true_rank_is_found(method, rank):
    model = fewfit.fit(fewfit.simulate(400, 16, 16, rank, noise=0.5, seed=rank).tasks, method)
    assert model.rank == rank
    assert rank + 1 in dict(model.rank_search)


@pytest.mark.parametrize("method", ["meta_sp", "meta_sp_ml"])
def test_exact_fits_tie_and_the_lowest_rank_wins(method):
    assert fewfit.fit(fewfit.simulate(150, 15, 8, 3, noise=0).tasks, method).rank == 3


def test_the_search_reports_errors_in_the_targets_units():
    model = fewfit.fit(fewfit.simulate(200, 30, 30, 2, noise=2.0).tasks, "meta_sp")
    assert dict(model.rank_search)[2] == pytest.approx(2.0, rel=0.1)


def test_a_given_rank_is_not_searched():
    assert fewfit.fit(fewfit.simulate(50, 8, 5, 2).tasks, "meta_sp", 4).rank_search == ()
