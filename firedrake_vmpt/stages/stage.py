"""One stage of a continuation."""

import numbers
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl

from ..drivers.options import Given, read_options
from ..fem.controls import Controls
from .refinement import check_refinable


class Stage:
    """The mesh, the tolerance and the parameters of one stage.

    Parameters
    ----------
    mesh
        This stage's own mesh, or a function without arguments that makes it. By default, the
        mesh that was given to `continuation`.
    refine
        How many times to halve that mesh's h.
    adapt
        False refines everywhere. True refines at the interface of the first control: where a
        scalar one is inside its bounds, or no phase of a vector one is pure. A function gets the
        control and returns an expression or a condition that is positive where h must be small.
    margin
        For ``adapt``: how many layers of fine cells to keep around that region.
    tol, options
        These override the options of the continuation and of the stage's solver.
    **parameters
        Passed on to the function that builds the problem, such as ``eps=0.01``.
    """

    def __init__(
        self,
        *,
        mesh: fd.MeshGeometry | Callable[[], fd.MeshGeometry] | None = None,
        refine: int = 0,
        adapt: bool | Callable[[Controls], ufl.classes.Expr] = False,
        margin: int = 4,
        tol: float | None = None,
        options: Given = None,
        **parameters: object,
    ) -> None:
        for name, value, least in (("refine", refine, 0), ("margin", margin, 2)):
            if not isinstance(value, numbers.Integral) or value < least:
                raise ValueError(f"{name} is {value!r}, and must be a whole number ≥ {least}.")
        if not isinstance(adapt, bool | np.bool_) and not callable(adapt):
            raise TypeError("adapt must be True, False or a function of the control.")
        self.mesh = mesh
        self.refine = int(refine)
        self.adapt = adapt
        self.margin = int(margin)
        self.options = dict(options or {})
        if tol is not None:
            self.options |= {"tol": tol, "gtol": None}
        self.parameters = parameters
        for key in ("checkpoint", "max_time", "resume"):
            if key in self.options:
                raise ValueError(f"{key} covers all stages. Put it in continuation's options.")
        read_options(self.options)

    def __repr__(self) -> str:
        shown: dict[str, object] = {"refine": self.refine} if self.refine else {}
        if self.refine and self.adapt:
            shown["adapt"] = True
        shown |= {name: _shown(value) for name, value in sorted(self.parameters.items())}
        return f"Stage({', '.join(f'{name}={value}' for name, value in shown.items())})"


def check_meshes(stages: Sequence[Stage], mesh: fd.MeshGeometry | None) -> None:
    """Refuse, before any work, a stage whose mesh cannot be refined as it asks."""
    for number, stage in enumerate(stages):
        if stage.refine:
            base = mesh if stage.mesh is None else stage.mesh
            try:
                check_refinable(base() if callable(base) else base, bool(stage.adapt))
            except ValueError as error:
                raise ValueError(f"Stage {number + 1} cannot run: {error}") from None


def _shown(value: object) -> str:
    """Show what is the same in every run, since checkpoints compare these texts."""
    if isinstance(value, fd.Constant):
        return ", ".join(map(_shown, value.values()))
    if isinstance(value, numbers.Real):
        return f"{float(value):.10g}"
    return repr(value) if isinstance(value, str) else "…"
