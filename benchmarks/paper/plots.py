"""Draw curves as small PNG files."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from PIL import Image

from benchmarks.paper.curves import ON_DEFAULTS, Curves

AXES = {"tasks": "tasks T", "rows": "rows per task m", "noise": "noise σ"}
STYLES = {
    contender.label: {"color": f"C{i}", "marker": marker}
    for i, (contender, marker) in enumerate(zip(ON_DEFAULTS, "os^vDP<>*", strict=True))
} | {"Algorithm 1": {"color": "black", "linestyle": "--"}}


def draw(columns: list[Curves], path: Path) -> None:
    """A column of panels for each set of curves: Dist1 above, Dist2 below."""
    figure = Figure(figsize=(1.7 + 3 * len(columns), 5.6), dpi=90, layout="constrained")
    grid = figure.subplots(2, len(columns), sharex="col", squeeze=False)
    for curves, panels in zip(columns, grid.T, strict=True):
        for label, points in curves.lines.items():
            x, *distances = np.array(points).T
            for panel, distance in zip(panels, distances, strict=True):
                panel.loglog(x, distance, label=label, markersize=4, linewidth=1.2, **STYLES[label])
                panel.grid(visible=True, alpha=0.25)
        if curves.axis in AXES:
            panels[1].set_xticks(x, [f"{value:g}" for value in x])
            panels[1].xaxis.set_minor_locator(NullLocator())
        # A method that fails would flatten all the others.
        panels[0].set_ylim(top=min(panels[0].get_ylim()[1], 100))
        panels[0].set_ylim(
            bottom=0.7 * np.nanmin([p[1] for line in curves.lines.values() for p in line])
        )
        for panel in panels:
            low, high = panel.get_ylim()
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
            panel.yaxis.set_major_formatter("{x:g}")
            panel.yaxis.set_minor_locator(NullLocator())
        panels[0].set_title(curves.title)
        panels[1].set_xlabel(AXES.get(curves.axis, curves.axis))
    grid[0, 0].set_ylabel("Dist1")
    grid[1, 0].set_ylabel("Dist2 (sine)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right", frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    pixels.quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)
