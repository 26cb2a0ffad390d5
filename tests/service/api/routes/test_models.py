import numpy as np
from pytest import approx  # noqa: PT013

from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    adapted,
    every_item,
    fit,
    ok,
    refused,
    shop_rows,
    store,
    upload,
    xy,
)


def answering(api, ref):
    return ok(api.post(f"{ref}/predict", json={"x": QUERY}))["version"]


def test_aliases_promote_and_roll_back(api, name, shops):
    assert answering(api, shops) == 1
    assert fit(api, upload(api, shop_rows(seed=1))["id"], name) == 2
    assert (answering(api, shops), answering(api, f"{shops}@1")) == (2, 1)
    for version in (2, 1):
        ok(api.put(f"{shops}/aliases/live", json={"version": version}))
        assert answering(api, f"{shops}@live") == version
    history = every_item(api, f"{shops}/versions", limit=1)
    assert [(model["version"], model["aliases"]) for model in history] == [(2, []), (1, ["live"])]
    assert [m["version"] for m in every_item(api, "/v1/models") if m["name"] == name] == [2]

    refused(api.put(f"{shops}/aliases/live", json={"version": 3}), 404, "model_not_found")
    refused(api.put(f"{shops}/aliases/7", json={"version": 1}), 422)
    refused(api.delete(f"{shops}@1"), 409, "version_in_use")
    ok(api.delete(f"{shops}/aliases/live"), 204)
    refused(api.post(f"{shops}@live/predict", json={"x": QUERY}), 404, "model_not_found")


def test_deleting_a_version_keeps_the_rest_and_never_frees_its_number(api, name, shops):
    dataset = ok(api.get(shops))["dataset"]
    fit(api, dataset, name)
    store(api, shops, "new", NEW_ROWS)
    ok(api.delete(f"{shops}@2"), 204)
    assert ok(api.get(f"{shops}/tasks/new"))["version"] == 1

    ok(api.delete(shops), 204)
    refused(api.post(f"{shops}/predict", json={"x": QUERY}), 404, "model_not_found")
    refused(api.delete(shops), 404)
    assert fit(api, dataset, name) == 3
    refused(api.get(f"{shops}/tasks/new"), 404, "task_not_found")


def test_odd_refs_are_not_found(api):
    for ref in ("flights@", "flights@99999999999999999999", "flights@1@1", "%00", "flights%0A"):
        refused(api.get(f"/v1/models/{ref}"), 404)


def test_the_subspace_is_enough_to_adapt_by_oneself(http, shops):
    found = ok(http.get(f"{shops}/subspace"))
    assert found["columns"][:3] == ["(intercept)", "price", "ads"]
    assert np.array(found["basis"]) @ np.array(found["basis"]).T == approx(np.eye(2))

    def standardised(rows):
        named = [{**row, "(intercept)": 1, f"day={row['day']}": 1} for row in rows]
        matrix = np.array([[row.get(column, 0) for column in found["columns"]] for row in named])
        return (matrix - found["centres"]) / found["scales"]

    x, query = standardised(NEW_ROWS), standardised(QUERY)
    y = (np.array(xy(NEW_ROWS)["y"]) - found["target_centre"]) / found["target_scale"]
    mean, basis, factor = (
        np.array(found[key]) for key in ("prior_mean", "standardised_basis", "prior_factor")
    )
    covariance = factor @ factor.T + np.diag(found["prior_diagonal"])
    gram = x @ covariance @ x.T + found["noise_variance"] * np.eye(len(x))
    for solver, shift in {
        "least_squares": basis.T @ np.linalg.pinv(x @ basis.T) @ (y - x @ mean),
        "posterior": covariance @ x.T @ np.linalg.solve(gram, y - x @ mean),
    }.items():
        expected = query @ (mean + shift) * found["target_scale"] + found["target_centre"]
        assert adapted(http, shops, NEW_ROWS, solver=solver) == approx(expected)
