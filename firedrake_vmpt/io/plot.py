"""The convergence plot."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from ..linalg.layout import on_first_rank
from .records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    panels = {
        "j": [record.objective for record in history],
        "stationarity": [record.stationarity for record in history],
    }
    if any(any(record.violations) for record in history):
        panels["violation"] = [max(record.violations, default=0.0) for record in history]
    figure = new_figure((3.6 * len(panels), 3))
    for axes, (name, values) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.plot([record.index for record in history], values)
        is_wide = min(values) > 0 and max(values) > 20 * min(values)
        if max(values) > 0 and (name != "j" or is_wide):
            axes.set_yscale("log", nonpositive="mask")
        for before, record in zip(history, history[1:], strict=False):
            if record.stage != before.stage:
                axes.axvline(record.index, color="0.8", linewidth=0.8, zorder=0)
        axes.set(xlabel="iteration", title=name)
        axes.xaxis.get_major_locator().set_params(integer=True)
    if path is not None:
        save_figure(figure, path, comm)
    return figure
