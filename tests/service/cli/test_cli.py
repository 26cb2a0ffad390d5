import json
import os
import re
from contextlib import ExitStack

import polars as pl
import pytest
import typer
from pytest import approx  # noqa: PT013

from fewfit_service.cli import app
from fewfit_service.client import Client, options
from fewfit_service.wire.datasets import UploadOptions
from tests.harness import free_port
from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    adapted,
    every_item,
    fit,
    shop_rows,
    to_csv,
    upload,
)


def test_from_a_file_to_predictions(one_server, fewfit, name):
    assert "240 rows in 30 tasks" in fewfit("upload shops.csv").stdout
    dataset = json.loads(fewfit("upload shops.csv --ignore ads --json").stdout)
    line = f"fit {dataset['id']} --model {name} --method meta_sp --rank 2 --param max_iter=5 --json"
    assert json.loads(fewfit(line).stdout)["params"] == {"max_iter": 5}
    assert "With 5 rows" in fewfit(f"fit shops.csv --model {name} --target y").stdout

    expected = adapted(one_server.http, f"/v1/models/{name}", NEW_ROWS)
    assert "day=rest" in fewfit(f"adapt {name} new.csv --task [/b]").stdout
    got = json.loads(fewfit(f"adapt {name} new.csv --query query.csv --json").stdout)
    assert got["predictions"] == approx(expected)
    rows = json.loads(fewfit(f"predict {name} query.csv --task [/b] --json").stdout)
    assert [row["prediction"] for row in rows] == approx(expected)
    assert "upper" in fewfit(f"predict {name} shops.csv --level 0.9").stdout
    fewfit(f"predict {name} query.csv --task [/b] -o out.csv")
    assert pl.read_csv("out.csv")["prediction"].to_list() == approx(expected)
    assert "30 tasks" in fewfit(f"adapt {name} shops.csv --task other", code=1).stderr
    assert "9 of 9 rows" in fewfit(f"predict {name} new.csv", code=5).stderr


def test_a_table_may_come_through_a_pipe(one_server, fewfit, name):
    def piped(rows):
        read, write = os.pipe()
        os.write(write, to_csv(rows))
        os.close(write)
        return stack.enter_context(os.fdopen(read)).fileno()

    with ExitStack() as stack, Client(one_server.url) as client:
        fit(one_server.http, client.upload(f"/dev/fd/{piped(shop_rows())}").id, name)
        line = f"adapt {name} /dev/fd/{piped(NEW_ROWS)} --query /dev/fd/{piped(QUERY)} --json"
        got = json.loads(fewfit(line).stdout)["predictions"]
    assert got == approx(adapted(one_server.http, f"/v1/models/{name}", NEW_ROWS))


def test_a_refused_fit_removes_only_the_dataset_that_it_uploaded(one_server, fewfit, name):
    kept = upload(one_server.http, shop_rows(), name=name)["id"]
    for source in (f"shops.csv --name {name}", kept):
        assert "must start with a letter" in fewfit(f"fit {source} --model 'a b'", code=1).stderr
    found = every_item(one_server.http, "/v1/datasets")
    assert [dataset["id"] for dataset in found if dataset["name"] == name] == [kept]


def test_simulate_and_evaluate(one_server, fewfit):
    dataset = json.loads(fewfit("simulate --tasks 80 --features 8 --rank 2 --json").stdout)
    line = f"evaluate {dataset['id']} --methods random_b,meta_sp --ranks 2 --shots 10 --splits 1"
    table = fewfit(line).stdout
    assert table.index("meta_sp") < table.index("random_b")
    job = table.split("/")[-2]
    assert table in fewfit(f"jobs {job}").stdout
    page = one_server.http.get(f"/v1/jobs/{job}/report").text
    for shown in (table, page.replace("&#39;", "'")):
        assert re.search(r"one pooled model\D+\d.*each task's mean\D+\d", shown, re.S)


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("upload shops.csv --target sales", 1, "sales"),
        ("adapt flights new.csv", 1, "season"),
        ("predict flights new.csv -o scored.xlsx", 2, ".xlsx"),
        ("fit missing.csv --model m", 2, "missing.csv"),
        (f"simulate --url http://127.0.0.1:{free_port()}", 3, "fewfit serve"),
        ("fit shops.csv --model m --log ads", 4, "ads"),
    ],
    ids=["refused", "unreadable", "no such format", "no file", "no service", "failed job"],
)
def test_a_failure_is_one_line_and_its_own_exit_code(fewfit, line, code, cause):
    result = fewfit(line, code)
    (message,) = result.stderr.splitlines()
    assert cause in message
    assert not result.stdout


def test_every_argument_and_option_is_explained_in_words():
    unexplained = [
        f"{name} {parameter.name}"
        for name, command in typer.main.get_command(app).commands.items()
        for parameter in command.params
        if len((parameter.help or "").split()) < 3
    ]
    assert unexplained == []


def test_every_command_that_uploads_has_every_upload_option():
    commands = typer.main.get_command(app).commands
    for command in "upload", "fit", "evaluate":
        assert UploadOptions.model_fields.keys() <= {p.name for p in commands[command].params}
    assert UploadOptions.model_fields.keys() == options.Upload.__annotations__.keys()


def test_warnings_reach_the_terminal_with_remedies_that_work(fewfit, name, tmp_path):
    rows = [
        {"Row ID": i, "at": f"2024-03-{i % 8 + 1:02}"} | row | ({} if i % 50 else {"ads": -999})
        for i, row in enumerate(shop_rows())
    ]
    (tmp_path / "raw.csv").write_bytes(to_csv(rows))
    line = f"fit raw.csv --model {name} --method flexible --json"
    said = fewfit("upload raw.csv").stderr
    flags = re.findall(r"`(--(?:ignore|na-values|time)[^`]*)`", said)
    assert set(flags) == {"--ignore 'Row ID'", "--na-values=-999", "--time at"}
    fitted = fewfit(f"{line} {' '.join(flags)}")
    assert fitted.stderr.count("'Row ID'") == 1  # as left out, though the version repeats it
    version = json.loads(fitted.stdout)
    assert (version["n_rows"], version["time"]) == (240, "at")  # flexible keeps gaps

    (tmp_path / "far.csv").write_text("price,day,at,y\n900,work,2024-03-09,50\n")
    for command in "predict", "adapt":
        said = fewfit(f"{command} {name} far.csv --task shop0").stderr
        assert "lacks 'ads'" in said
        assert "'price' is 900" in said


def test_a_renamed_task_column_is_refused_with_its_remedy(fewfit, name, shops, tmp_path):
    rows = [{"shop": row.pop("task")} | row for row in shop_rows()]
    (tmp_path / "renamed.csv").write_bytes(to_csv(rows))
    (tmp_path / "one.csv").write_bytes(to_csv(rows[:8]))
    for line in f"predict {name} renamed.csv", f"adapt {name} renamed.csv --task shop0":
        assert "`--task-column shop`" in fewfit(line, code=1).stderr
        done = fewfit(f"{line} --task-column shop")
    assert "to 8 rows" in done.stdout
    assert "to 8 rows" in fewfit(f"adapt {name} one.csv --task shop0").stdout
