import pytest

from fewfit_service.reading.glance import glance
from fewfit_service.settings import Settings
from fewfit_service.wire.reading import Dialect
from tests.service.helpers import to_csv

COLUMNS = {
    "plot": lambda n: 100 + n // 10,
    "clinic": lambda n: f"c{n % 10}",
    "StoreId": lambda n: n % 10,
    "flag": lambda n: n % 2,
    "visit": lambda n: n % 10,
    "when": lambda n: f"{n % 28 + 1} Mar 2024",
    "clock": lambda n: f"10:{n % 60:02}:00",
    "price": lambda n: n % 7 + 0.5,
    "net_sales": lambda n: n * 1.1,
    "height": lambda n: n * 0.3,
    "ill": lambda n: ("no", "yes")[n % 3 == 0],
    "note": lambda n: f"note {n}",
}


@pytest.mark.parametrize(
    ("names", "guesses"),
    [
        ("flag plot when price height note", ("plot", "height", "when")),
        ("flag net_sales StoreId price", ("StoreId", "net_sales", None)),
        ("visit plot price ill", ("plot", "ill", "visit")),
        ("flag clinic clock height", ("clinic", "height", None)),
        ("note price", (None, "price", None)),
    ],
)
def test_the_task_target_and_time_are_guessed(tmp_path, names, guesses):
    rows = [{name: COLUMNS[name](n) for name in names.split()} for n in range(100)]
    (tmp_path / "table").write_bytes(to_csv(rows))
    seen = glance(tmp_path / "table", Dialect(), [], Settings())
    assert (seen.task, seen.target, seen.time) == guesses
    assert seen.rows[1] == [str(cell) for cell in rows[1].values()]
