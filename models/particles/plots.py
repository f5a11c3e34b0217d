"""Pictures of a census."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from statespace.extend.plots import panels, plain

SURE = 0.8
MOST_NUMBERED = 100


def plot_outlines(census: Any) -> Figure:
    height, width = census.image.shape
    figure, ((axis,),) = panels(1, height=float(np.clip(7.2 * height / width, 2, 9)))
    low, high = np.nanquantile(census.image, [0.001, 0.999])
    axis.imshow(census.image, cmap="gray", vmin=low, vmax=high, extent=(0, width, height, 0))
    table, colors = census.table, _colors([template.name for template in census.survey.model.templates])
    styles = ["-" if chance >= SURE else "--" for chance in table["existence_probability"]] or "-"
    edges = [colors[shape] for shape in table["shape"]]
    thickness = 1.4 if len(table) <= MOST_NUMBERED else 0.6
    axis.add_collection(
        PolyCollection(census.outlines, facecolors="none", edgecolors=edges, linestyles=styles, linewidths=thickness)
    )
    for number, points in zip(table.index, census.outlines if len(table) <= MOST_NUMBERED else [], strict=False):
        place = points.clip(0, [width, height]).mean(0)
        axis.text(*place, str(number), color="yellow", size=7, ha="center", va="center", clip_on=True)
    axis.set(xlim=(0, width), ylim=(height, 0), xlabel="x (pixels)", ylabel="y (pixels)")
    keys = [
        Line2D([], [], color=color, label=plain(name)) for name, color in colors.items() if name in set(table["shape"])
    ]
    if keys:
        figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_histograms(table: pd.DataFrame, shapes: Sequence[str], unit: str) -> Figure:
    """The sizes of the particles that lie wholly in the frame, and the shapes of all."""
    figure, ((left, right),) = panels(1, 2, height=2.8)
    whole, colors = table[~table["on_edge"]], _colors(shapes)
    edges = np.histogram_bin_edges(whole["radius"], max(8, round(len(whole) ** 0.5)))
    left.hist(
        [whole["radius"][whole["shape"] == name] for name in shapes], edges, stacked=True, color=list(colors.values())
    )
    left.set(xlabel=f"radius of a circle of the same area ({unit})", ylabel="particles")
    counts = table["shape"].value_counts().reindex(shapes, fill_value=0)
    right.barh([plain(name) for name in shapes], counts, color=list(colors.values()))
    right.set(xlabel="particles")
    right.invert_yaxis()
    for axis in (left.yaxis, right.xaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def _colors(shapes: Sequence[str]) -> dict[str, str]:
    return {name: f"C{(9, 1, 2, 3, 6, 8, 0, 4, 5, 7)[index % 10]}" for index, name in enumerate(shapes)}
