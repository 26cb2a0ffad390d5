import io
import json
import pickle
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

import fewfit
from fewfit.pipeline import archive

RNG = np.random.default_rng(0)
ROWS = [
    {"shop": shop, "price": price, "sky": sky, "sales": 3 * shop - 2 * price + RNG.normal(0, 0.1)}
    for shop in range(12)
    for price in (1.0, 2.0, 3.0)
    for sky in ("grey", "sunny")
]
QUERY = [{"price": 2.5, "sky": "grey"}, {"price": 1.5, "sky": "sunny"}]


@pytest.fixture(scope="module")
def pipeline():
    return fewfit.Pipeline.fit(ROWS, task="shop", target="sales", method="meta_sp_ml", rank=1)


@pytest.fixture(scope="module")
def saved(pipeline):
    pipeline.save(file := io.BytesIO(), tasks=True)
    return file.getvalue()


def adapted_to(pipeline, rows):
    return pipeline.adapt(rows, [row["sales"] for row in rows])


def changed(saved, members, compression=zipfile.ZIP_DEFLATED):
    """The archive with other contents for some members. None removes one."""
    with zipfile.ZipFile(io.BytesIO(saved)) as old:
        contents = {name: old.read(name) for name in old.namelist()} | members
    with zipfile.ZipFile(file := io.BytesIO(), "w", compression) as new:
        for name, content in contents.items():
            if content is not None:
                new.writestr(name, content)
    return file.getvalue()


def manifest(saved, **fields):
    with zipfile.ZipFile(io.BytesIO(saved)) as old:
        return {"fewfit.json": json.dumps(json.loads(old.read("fewfit.json")) | fields)}


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def refusal(data, **options):
    with pytest.raises(fewfit.InputError) as caught:
        fewfit.load(data, **options)
    return f"{caught.value.code}: {caught.value}"


def test_a_known_task_predicts_as_if_adapted_to_its_training_rows(pipeline):
    five, seven = adapted_to(pipeline, ROWS[30:36]), adapted_to(pipeline, ROWS[42:48])
    for spelling in (5, 5.0, "5", " 5.0", np.int32(5)):
        assert pipeline.predict(QUERY, task=spelling) == pytest.approx(five.predict(QUERY))
    for ids in ([7, 5], np.array([7.0, 5.0]), pd.Series(["7", "5"], index=[3, 1])):
        lower, _ = pipeline.interval(QUERY, 0.8, task=ids)
        expected = [seven.interval(QUERY, 0.8)[0][0], five.interval(QUERY, 0.8)[0][1]]
        assert lower == pytest.approx(expected)


def test_an_unknown_task_is_refused_or_is_the_population(pipeline):
    with pytest.raises(fewfit.InputError, match="no task 'x'"):
        pipeline.predict(QUERY, task="x")
    with pytest.raises(fewfit.InputError, match="2 rows but 3 task ids"):
        pipeline.predict(QUERY, task=[1, 2, 3])
    found = pipeline.predict(QUERY, task=["x", None], unknown_task="population")
    assert found == pytest.approx(pipeline.predict(QUERY))


def test_extend_gives_a_new_pipeline_and_refuses_bad_rows_at_once(pipeline):
    grown = pipeline.extend(QUERY, [9, 70], task=["5.0", "new"])
    assert (grown.tasks[5].n_rows, grown.tasks["new"].n_rows, len(grown.tasks)) == (7, 1, 13)
    assert (pipeline.tasks[5].n_rows, len(pipeline.tasks)) == (6, 12)
    with pytest.raises(fewfit.InputError, match="Row 2 names no task"):
        pipeline.extend(QUERY, [9, 70], task=[5, None])
    with pytest.raises(fewfit.InputError, match="overflow"):
        pipeline.extend(QUERY, [9, 1e300], task=5)


def test_tasks_are_saved_only_when_asked_and_in_parts(pipeline, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "PART_TASKS", 5)
    pipeline.save(path := tmp_path / "shops.fewfit", tasks=True)
    assert "tasks/2.npy" in zipfile.ZipFile(path).namelist()
    ids = [row["shop"] for row in ROWS]
    expected = pipeline.interval(ROWS, task=ids)
    assert np.array(fewfit.load(path).interval(ROWS, task=ids)) == pytest.approx(np.array(expected))

    pipeline.save(str(path))
    assert list(tmp_path.iterdir()) == [path]
    assert not [name for name in zipfile.ZipFile(path).namelist() if name.startswith("tasks")]
    assert fewfit.load(path).predict(QUERY).tolist() == pipeline.predict(QUERY).tolist()
    with pytest.raises(fewfit.InputError, match="saved without its tasks"):
        fewfit.load(path).predict(QUERY, task=5)


@pytest.mark.parametrize("method", fewfit.METHODS)
def test_every_method_predicts_the_same_once_loaded(method):
    fitted = fewfit.Pipeline.fit(ROWS, task="shop", target="sales", method=method, rank=1)
    fitted.save(file := io.BytesIO(), tasks=True)
    expected = np.array(fitted.interval(QUERY, task=[3, 8]))
    assert np.array(fewfit.load(file).interval(QUERY, task=[3, 8])) == pytest.approx(expected)


def test_a_loaded_pipeline_saves_the_same_bytes_and_pickles_after_use(saved):
    loaded = fewfit.load(saved)
    loaded.save(again := io.BytesIO(), tasks=True)
    assert again.getvalue() == saved
    expected = loaded.predict(QUERY, task=3).tolist()
    assert pickle.loads(pickle.dumps(loaded)).predict(QUERY, task=3).tolist() == expected


def test_a_save_that_fails_leaves_the_old_file(pipeline, tmp_path):
    (path := tmp_path / "shops.fewfit").write_text("old")
    with pytest.raises(ValueError, match="pickle"):
        archive.write(path, {}, {"bad": np.array([object()])})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(FileNotFoundError, match=r"nowhere/shops'$"):
        pipeline.save(tmp_path / "nowhere/shops")


def test_foreign_files_are_named_as_such(pipeline):
    np.savez(npz := io.BytesIO(), **pipeline.model.to_arrays())
    for data in (b"", b"a,b\n1,2\n", pickle.dumps([1]), npz.getvalue()):
        assert refusal(data).startswith("not_an_archive: The file is not a fewfit archive.")
    assert "the service's error" in refusal(b'{"status": 404}')


def test_newer_formats_ask_for_an_upgrade(saved):
    for members in (manifest(saved, format=3, arrays=None), {"model/format.npy": npy(99)}):
        assert refusal(changed(saved, members)).startswith("newer_format: A newer release")


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"model/x_scale.npy": None}, "files, not"),
        ({"extra": b"0"}, "files, not"),
        ({"fewfit.json": b"[1"}, "Expecting"),
        ({"model/stretch.npy": npy(np.array([print]))}, "neither numbers nor text"),
        ({"model/stretch.npy": npy(np.ones(9))[:-8]}, "not of the size"),
        ({"model/prior_mean.npy": npy(np.ones(9))}, "shapes"),
        ({"model/noise_variance.npy": npy(np.nan)}, "NaN"),
        ({"tasks/0.npy": npy(np.ones((71, 4)))}, "wrong shape"),
        ({"tasks/0.json": b'[{"id": "1"}]'}, "0.rows: Field required"),
    ],
)
def test_parts_that_do_not_fit_are_damage(saved, members, cause):
    found = refusal(changed(saved, members))
    assert found.startswith("damaged_archive: The file is damaged")
    assert cause in found


def test_a_cut_or_a_changed_byte_never_gives_other_predictions(pipeline, saved):
    assert "cut short" in refusal(saved[:-40])
    expected, rng = pipeline.predict(QUERY, task=3), np.random.default_rng(1)
    codes = set()
    for place in rng.integers(2, len(saved), 150):
        data = bytearray(saved)
        data[place] ^= 1 << rng.integers(8)
        try:
            found = fewfit.load(bytes(data)).predict(QUERY, task=3)
        except archive.ArchiveError as error:
            codes.add(error.code)
        else:  # such as a member's date
            assert found == pytest.approx(expected)
    assert "damaged_archive" in codes


def test_an_oversized_archive_is_refused_before_it_is_unpacked(saved):
    zeros = changed(saved, {"model/stretch.npy": npy(np.zeros(5_000_000))})
    spaces = changed(saved, {"fewfit.json": b" " * 40_000_000})
    claims = npy(np.zeros(1)).replace(b"(1,), }" + b" " * 9, b"(4000000000,), }")
    tracemalloc.start()
    try:
        assert refusal(saved, max_bytes=1_000).startswith("too_large")
        assert "raise `max_bytes`" in refusal(zeros, max_bytes=10**7)
        assert refusal(spaces).startswith("too_large")
        assert "not of the size" in refusal(changed(saved, {"model/stretch.npy": claims}))
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()
    assert "deflate" in refusal(changed(saved, {}, zipfile.ZIP_BZIP2))
