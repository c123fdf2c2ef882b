"""How the run went: the partition at each iteration."""

from typing import Any

import numpy as np

from mpivcs.plot.style import LINE, add_key, explain_sets, set_colours
from mpivcs.records.partition.record import PartitionRecord
from mpivcs.records.selection.record import Record


def draw_energy(axes: Any, result: Record | PartitionRecord) -> None:
    style = "o-" if len(result.energy) < 40 else "-"
    axes.plot(1 + np.arange(len(result.energy)), result.energy, style, color=LINE, markersize=4)
    axes.set_ylabel("sum of squared distances")
    _over_iterations(axes, "Energy of the partition", len(result.energy))


def draw_dimensions(axes: Any, result: Record | PartitionRecord) -> None:
    history = result.dims_history
    if history.size:
        survives = history[-1] > 0
        colours = set_colours(np.where(survives, np.cumsum(survives) - 1, -1))
        edges, tops = 0.5 + np.arange(len(history) + 1), np.cumsum(history, axis=1)
        for top, dims, colour in zip(tops.T, history.T, colours, strict=True):
            style = {"facecolor": colour, "edgecolor": "white", "linewidth": 0.5}
            axes.stairs(top, edges, baseline=top - dims, fill=True, **style)
        axes.locator_params("y", integer=True)
        explain_sets(axes, int(survives.sum()))
    axes.set_ylabel("dimensions")
    _over_iterations(axes, "Dimensions, stacked", len(history))
    add_key(axes, across=4)


def _over_iterations(axes: Any, title: str, count: int) -> None:
    axes.set(title=title, xlabel="iteration", xlim=(0.5, max(count, 1) + 0.5))
    axes.locator_params("x", integer=True, min_n_ticks=1)
    if not count:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "not partitioned", ha="center", transform=axes.transAxes)
