"""Performance profiles (Dolan and Moré, 2002)."""

import numpy as np
from matplotlib.figure import Figure

FACTORS = np.geomspace(1, 10, 200)


def draw_profiles(panels, path):
    """Each panel is a title, with each method's solves on the same problems."""
    figure = Figure(figsize=(3.1 * len(panels), 3.2), layout="constrained")
    colours = {}
    for axes, (title, solves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        fewest = np.min(list(solves.values()), axis=0)
        for name, own in solves.items():
            is_within = np.isfinite(own) & (own <= FACTORS[:, None] * fewest)
            colour = colours.setdefault(name, f"C{len(colours)}")
            axes.step(FACTORS, is_within.mean(axis=1), where="post", label=name, color=colour)
        axes.set(title=title, xscale="log", xlim=(1, 10), ylim=(0, 1.02))
        axes.set_xticks([1, 2, 3, 5, 10], ["1", "2", "3", "5", "10"])
        axes.minorticks_off()
        axes.legend(loc="lower right", fontsize="small")
    figure.supxlabel("Solves, in multiples of the best method's")
    figure.supylabel("Fraction of the problems")
    figure.savefig(path, dpi=110)
