import json
from importlib.metadata import version

from pytest import approx  # noqa: PT013

from fewfit import load
from fewfit.validation.scores import Part
from fewfit_service.cli import display
from fewfit_service.wire.models import ModelVersion
from tests.service.helpers import QUERY, fit, ok, predicted, refused, shop_rows, upload


def test_a_model_is_listed_promoted_exported_and_deleted(one_server, fewfit, name):
    api, model = one_server.http, f"/v1/models/{name}"
    dataset = upload(api, shop_rows(), name="[red]shops")["id"]
    assert [fit(api, dataset, name) for _ in range(2)] == [1, 2]
    assert fewfit(f"promote {name}").stdout == f"{name}@live is version 2.\n"
    assert "version 1. It was version 2." in fewfit(f"promote {name}@1 live").stdout
    assert f"{name}@2" in fewfit("models").stdout
    versions = json.loads(fewfit(f"models {name} --json").stdout)
    assert [(v["version"], v["aliases"]) for v in versions] == [(2, []), (1, ["live"])]
    assert f"Fitted {name}@1 by meta_sp" in fewfit(f"models {name}@live").stdout
    (line,) = (line for line in fewfit("datasets").stdout.splitlines() if dataset in line)
    assert line.split()[1:5] == ["[red]shops", "y", "30", "240"]
    (line,) = (line for line in fewfit("jobs").stdout.splitlines() if versions[0]["job"] in line)
    assert line.split()[1:4] == ["fit", "succeeded", f"{name}@2"]

    fewfit(f"export {name}@live --tasks")
    expected = predicted(api, f"{model}@1", "shop4")
    assert load(f"{name}-1.fewfit").predict(QUERY, task="shop4") == approx(expected)
    fewfit(f"export {name} -o bare.fewfit")
    assert not load("bare.fewfit").tasks

    fewfit(f"delete {name} --task shop4")
    refused(api.get(f"{model}/tasks/shop4"), 404)
    assert "alias" in fewfit(f"delete {name}@1", code=1).stderr
    fewfit(f"delete {name}@live")
    assert ok(api.get(f"{model}@1"))["aliases"] == []
    fewfit(f"delete {name}@2")
    assert f"See `fewfit models {name}`." in fewfit(f"promote {name}@2", code=1).stderr
    assert "its 1 version," in fewfit(f"delete {name}").stdout
    fewfit(f"delete {dataset}")
    fewfit(f"delete {(job := versions[0]['job'])}")
    assert "See `fewfit models`." in fewfit(f"delete {name}", code=1).stderr
    for gone in (model, f"/v1/datasets/{dataset}", f"/v1/jobs/{job}"):
        refused(api.get(gone), 404)


def test_a_flexible_version_shows_its_family_and_parts(one_server, capsys):
    found = ModelVersion.model_validate(ok(one_server.http.get("/v1/models/flights")))
    parts = [Part(name="trees", used=True, gain=0.125), Part(name="curves", used=False, gain=-1e-5)]
    facts = found.diagnostics.model_copy(update={"family": "count", "link": "log", "parts": parts})
    display.model(found.model_copy(update={"method": "flexible", "diagnostics": facts}), "")
    words = " ".join(capsys.readouterr().out.split())
    assert "Family: count, modelled on the log scale." in words
    assert "trees yes 12.5% curves no 0.0%" in words


def test_the_version_needs_no_service(fewfit):
    assert fewfit("--version").stdout == f"fewfit {version('fewfit')}\n"
