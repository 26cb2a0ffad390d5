"""What a release stored gives the answers that the release gave. Nothing is fitted here."""

import json
import pickle
from importlib import import_module

import numpy as np
import pytest

import fewfit
from tests.core.released import questions
from tests.core.released.fixtures import assert_same, files, names, stored_model

MODELS = names("0.2.0", "models")
FLEXIBLE = [name for name in MODELS if name.startswith("flexible")]
PICKLES = [(release, name) for release in ("0.1.0", "0.2.0") for name in names(release, "pickles")]
OFFERED = json.loads(files("0.2.0")["names.json"]) | {"fewfit.in_place": ["InPlaceTasks"]}


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_the_released_answers(name):
    model, recorded = stored_model(name)
    assert_same(questions.describe_model(model), recorded["model"])
    for key, task in questions.tasks_of(model, recorded["x"], recorded["y"]):
        assert_same(questions.ask_task(task, recorded["query"]), recorded["tasks"][key], key)
        if name not in FLEXIBLE:
            assert_same(task.standard_errors, recorded["standard_errors"][key], key)


@pytest.mark.parametrize("name", FLEXIBLE)
def test_flexible_standard_errors_are_the_released_ones_with_the_student_t_factor(name):
    """0.2.0 gave the scale of a Student-t error, whose variance is dof / (dof − 2) times larger."""
    model, recorded = stored_model(name)
    for key, task in questions.tasks_of(model, recorded["x"], recorded["y"]):
        # Only the 128 rows that are solved exactly inform a task's noise scale.
        dof = recorded["model"]["subspace"]["scale_dof"] + min(task.n_rows, 128)
        corrected = np.array(recorded["standard_errors"][key]) * np.sqrt(dof / (dof - 2))
        # Yes/no and counts have a fixed scale, stored as a million degrees of freedom.
        assert_same(task.standard_errors, corrected.tolist(), key, 2e-6 if dof >= 1e6 else 1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_can_be_stored_again(name):
    model, recorded = stored_model(name)
    again = fewfit.Model.from_arrays(model.to_arrays())
    task = again.adapt(recorded["x"][-40:], recorded["y"][-40:])
    assert_same(questions.describe_model(again), recorded["model"])
    assert_same(
        questions.ask_task(task, recorded["query"]), recorded["tasks"]["40 rows, posterior"]
    )


@pytest.mark.parametrize(("release", "name"), PICKLES)
def test_a_pickle_gives_the_released_answers_and_pickles_again(release, name):
    recorded = json.loads(files(release)[f"pickles/{name}.json"])
    ask, given = questions.ASK[recorded["kind"]], recorded["given"]
    for state in ("fresh", "used"):
        loaded = pickle.loads(files(release)[f"pickles/{name}.{state}"])
        again = pickle.loads(pickle.dumps(loaded))
        assert_same(ask(loaded, given), recorded["answers"], state)
        assert_same(ask(again, given), recorded["answers"], f"{state}, pickled again")


@pytest.mark.parametrize("n_rows", [0, 5, 300])
@pytest.mark.parametrize("name", ["auto", "flexible log dates", "flexible count none"])
def test_a_pickled_task_has_the_standard_errors_of_one_adapted_today(name, n_rows):
    model, new = stored_model(name)
    today = model.adapt(new["x"][:n_rows], new["y"][:n_rows]).standard_errors
    for state in ("fresh", "used"):
        task = pickle.loads(files("0.2.0")[f"pickles/{name} task of {n_rows} rows.{state}"])
        assert_same(task.standard_errors, today.tolist(), state)


def test_a_task_pickled_by_the_first_release_says_why_it_cannot_be_extended():
    task = pickle.loads(files("0.1.0")["pickles/auto task of 5 rows.fresh"])
    with pytest.raises(fewfit.InputError, match=r"pickled by release 0\.1\.0"):
        task.extend(np.ones((1, 5)), [50.0])


@pytest.mark.parametrize("module", OFFERED)
def test_every_released_name_can_be_imported_from_where_it_was(module):
    found = import_module(module)
    assert [name for name in OFFERED[module] if not hasattr(found, name)] == []
