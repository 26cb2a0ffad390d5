"""The manual's examples, run as written against a real service."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fewfit_service.example import TABLE
from fewfit_service.runtime import seeding
from fewfit_service.settings import Settings
from tests.harness import environment, serving
from tests.service.helpers import every_item, ok

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Blocks that install, start the service or run a benchmark, rather than use it.
NOT_USE = re.compile(r"^(make|pip|git|fewfit serve|python3? (-m|examples/)|\. |source )", re.M)


@pytest.fixture(scope="module")
def example():
    with serving("--example", warm_seconds="inf") as server:
        yield server


def script(page, language):
    blocks = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)
    return "\n".join(block for block in blocks if not NOT_USE.search(block))


def sections(page):
    """Its headings, as links spell them."""
    headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.M)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


def uses(page, language):
    """Whether the page has examples for the service. The library's are run with its own tests."""
    code = script(page, language)
    return code and not re.search("^import fewfit$", code, re.M)


@pytest.mark.parametrize(
    ("page", "language"),
    [(page, language) for page in PAGES for language in ("sh", "python") if uses(page, language)],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_examples_run(example, tmp_path, page, language):
    shutil.copytree(ROOT / "examples/shops", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "examples/shops", tmp_path / "examples/shops")
    shutil.copytree(ROOT / "examples/weekly", tmp_path, dirs_exist_ok=True)
    shutil.copy(TABLE, tmp_path)
    code = script(page, language).replace("127.0.0.1:8000", f"127.0.0.1:{example.port}")
    strict_curl = 'curl() { command curl --fail-with-body --noproxy "*" "$@"; }\n'
    command = (
        ["bash", "-ec", strict_curl + code] if language == "sh" else [sys.executable, "-c", code]
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = environment(url=example.url) | {"PATH": path}
    run = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout


def test_the_readme_has_the_curl_lines_that_serve_prints(example):
    printed = example.output[example.output.index("# ") :].strip()
    assert printed.replace(example.url, "http://127.0.0.1:8000") in PAGES[0].read_text()
    assert ok(example.http.get("/v1/datasets/ds_00-flights"))["n_tasks"] == 207  # one is held out


def test_the_example_is_fitted_once(example):
    before = every_item(example.http, "/v1/jobs")
    settings = Settings(database_url=example.database_url)
    assert seeding.set_up(settings, example.url, wait=True) in example.output
    assert every_item(example.http, "/v1/jobs") == before


def test_every_setting_is_documented_and_every_link_leads_somewhere():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in Settings.model_fields if f"FEWFIT_{name.upper()}" not in manual] == []
    for page in PAGES:
        for file, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not section or section in sections(target), (page.name, file, section)
