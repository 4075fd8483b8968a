"""The convergence plot."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from ..linalg.layout import on_first_rank
from .records import Record, tracked_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More panels than this in a row would not fit on a page.
MOST_COLUMNS = 3


def new_figure(size: tuple[float, float] | None = None, dpi: int | None = None) -> "Figure":
    """Return a figure that needs no display, and that pyplot does not hold on to."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from error
    return Figure(size, dpi, layout="constrained")


def save_figure(figure: "Figure", path: str | os.PathLike[str], comm: MPI.Intracomm) -> None:
    def save() -> None:
        target = Path(path).expanduser()
        target.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(target)

    on_first_rank(comm, save)


def plot_history(
    history: Sequence[Record], path: str | os.PathLike[str] | None, comm: MPI.Intracomm
) -> "Figure":
    panels = [
        ("j", [record.objective for record in history], False),
        ("stationarity", [record.stationarity for record in history], True),
    ]
    if any(any(record.violations) for record in history):
        panels.append(("violation", [max(r.violations, default=0.0) for r in history], True))
    for name in tracked_names(history):
        panels.append((name, [r.tracked.get(name, math.nan) for r in history], False))
    rows = math.ceil(len(panels) / MOST_COLUMNS)
    columns = math.ceil(len(panels) / rows)
    figure = new_figure((3.6 * columns, 3 * rows))
    for number, (name, values, goes_to_zero) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, number + 1)
        axes.plot([record.index for record in history], values)
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        is_wide = min(finite) > 0 and max(finite) > 20 * min(finite)
        if max(finite) > 0 and (goes_to_zero or is_wide):
            axes.set_yscale("log", nonpositive="mask")
        for before, record in zip(history, history[1:], strict=False):
            if record.stage != before.stage:
                axes.axvline(record.index, color="0.8", linewidth=0.8, zorder=0)
        axes.set_xlabel("iteration")
        axes.set_title(name, parse_math=False, usetex=False)
        axes.locator_params("x", integer=True)
    if path is not None:
        save_figure(figure, path, comm)
    return figure
