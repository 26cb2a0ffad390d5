import pytest

from fewfit_service.pages.charts import Series, chart
from fewfit_service.pages.wording import figure

EXTREMES = [[0, 0], [5], [-3, 2], [1e-30, 1], [1e6, 1e6 + 1e-6], [-1e150, 1e150], [0, 1e-320]]


@pytest.mark.parametrize("values", EXTREMES)
def test_every_point_of_a_chart_is_inside_it(values):
    for points in (enumerate(values), zip(values, values, strict=True)):
        drawn = chart([Series("a", list(points))], scale="numbers", may_log=True)
        assert all(0 <= at <= 100 for point in drawn.series[0].points for at in drawn.place(point))


@pytest.mark.parametrize(
    ("days", "labels"),
    [
        (0.5, ["01 Jan", "06:00", "12:00"]),
        (20, ["04 Jan", "11 Jan", "18 Jan"]),
        (400, ["Jul 2024", "Jan 2025"]),
        (2_900, ["2026", "2028", "2030"]),
    ],
)
def test_dates_are_marked_at_round_times(days, labels):
    new_year_2024 = 19_723
    drawn = chart([Series("a", [(new_year_2024, 0), (new_year_2024 + days, 1)])], scale="dates")
    assert list(drawn.x.ticks.values()) == labels


def test_figures_read_well():
    values = [11.2345, 0.0041234, 583300.4, 1.5e-9, 0.0, None, 12000]
    assert list(map(figure, values)) == [
        "11.2",
        "0.00412",
        "583,300",
        "1.50e-09",
        "0",
        "–",
        "12,000",
    ]
