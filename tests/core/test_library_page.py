import re
from pathlib import Path

import fewfit

PAGE = (Path(__file__).parents[2] / "docs" / "library.md").read_text()


def test_the_examples_run_and_recover_the_subspace(capsys):
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), {})
    assert float(capsys.readouterr().out.split()[-1]) < 0.1


def test_the_table_lists_every_method_with_its_parameters():
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", PAGE.partition("## Methods")[2], re.MULTILINE)
    listed = {name: re.findall(r"\w+", params) for name, params in rows}
    assert listed == {name: [*entry.params.model_fields] for name, entry in fewfit.METHODS.items()}
