"""A picture of a PyMC model that needs no Graphviz."""

import matplotlib.pyplot as plt
import numpy as np
from pytensor.graph import ancestors


def graph(model):
    """Each variable below those that it depends on. The observed one is grey, and deterministic ones are square."""
    named = [*model.basic_RVs, *model.deterministics]
    parents = {rv: [a for a in ancestors(rv.owner.inputs, blockers=named) if a in named] for rv in named}

    def height(rv):
        return max((1 + height(child) for child in named if rv in parents[child]), default=0)

    rows = [[rv for rv in named if height(rv) == row] for row in range(max(map(height, named)) + 1)]
    ax = plt.subplots(figsize=(7, 0.9 * len(rows)))[1]
    ax.set(xlim=(0, 1), ylim=(-0.5, len(rows) - 0.5))
    ax.axis("off")
    boxes = {}
    for y, row in list(enumerate(rows))[::-1]:
        row.sort(key=lambda rv: np.mean([boxes[parent].get_position()[0] for parent in parents[rv]] or [0.5]))
        for i, rv in enumerate(row):
            shape = "square" if rv in model.deterministics else "round"
            box = {
                "boxstyle": f"{shape},pad=0.4",
                "facecolor": "0.85" if rv in model.observed_RVs else "white",
            }
            label = f"{rv.name}\n{' × '.join(model.named_vars_to_dims.get(rv.name, ()))}".strip()
            boxes[rv] = ax.text((i + 1) / (len(row) + 1), y, label, ha="center", va="center", bbox=box)
    for child, box in boxes.items():
        for parent in parents[child]:
            ends = {"patchA": boxes[parent].get_bbox_patch(), "patchB": box.get_bbox_patch()}
            ax.annotate(
                "", box.get_position(), boxes[parent].get_position(), arrowprops={"arrowstyle": "->", **ends}
            )
    return ax
