import re
from pathlib import Path

import pytest

import fewfit

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "library.md").read_text()


def run_examples(page):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return names


def test_the_examples_run_and_recover_the_subspace(capsys):
    run_examples(PAGE)
    assert float(capsys.readouterr().out.split()[-1]) < 0.1


def test_the_method_pages_formulas_give_the_librarys_predictions():
    got = run_examples((DOCS / "method.md").read_text())
    assert got["predictions"] == pytest.approx(got["adapted"].predict(got["x"]))


def test_the_table_lists_every_method_with_its_parameters():
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", PAGE.partition("## Methods")[2], re.MULTILINE)
    listed = {name: re.findall(r"\w+", params) for name, params in rows}
    assert listed == {name: [*entry.params.model_fields] for name, entry in fewfit.METHODS.items()}
