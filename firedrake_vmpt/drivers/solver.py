"""The two ways in from pyadjoint: as a solver class, and as a method of ``minimize``."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from pyadjoint import MinimizationProblem, stop_annotating
from pyadjoint.enlisting import Enlist
from pyadjoint.optimization.optimization import optimization_algorithms_dict
from pyadjoint.optimization.optimization_problem import OptimizationProblem
from pyadjoint.optimization.optimization_solver import OptimizationSolver
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..fem.controls import Controls, one_or_list
from ..io.callbacks import Callback, read_callbacks
from ..io.progress import Progress
from ..metrics.updates import Choice, check_metric
from ..tape.tracked import Track
from ..terms.l1 import L1
from .options import RULES, Given, read_nonsmooth, read_options, read_track, unknown_key
from .result import Result, raise_unless_converged
from .solve import solve

KEYWORDS = "bounds constraints nonsmooth metric tol options callback track verify full_output"


class VMPTSolver(OptimizationSolver):
    """The variable metric projection method.

    Each iteration minimises ½ a(v, v) + λ⟨j'(φ), v⟩ over the admissible φ + v, and then
    backtracks along v.

    Parameters
    ----------
    problem
        A ``MinimizationProblem`` or a ``MaximizationProblem``.
    parameters
        The keys of ``minimize``'s ``options``, and ``tol``.
    metric
        The inner product a, or a list with one for each control. By default, L-BFGS over a base
        that is fitted to j.
    callback
        A function that gets an `Iteration` after each step, or a list of them. It may raise
        ``StopIteration`` to end the run.
    track
        Taped numbers by name, such as ``{"misfit": misfit}``. Each `Record` has their values.
    nonsmooth
        An `L1` term to add to j, or a list of them.
    verify
        Your own function that takes the controls and returns j. It is run without annotation at
        the first step and at the end. If the tape gives another j, the run ends without success.

    Attributes
    ----------
    result
        The `Result` of the last `solve`, even if that raised an error.
    """

    def __init__(
        self,
        problem: OptimizationProblem,
        parameters: Given = None,
        *,
        metric: Choice = None,
        callback: Callback | list[Callback] | None = None,
        track: Track | None = None,
        nonsmooth: L1 | list[L1] | None = None,
        verify: Callable[..., float] | None = None,
    ) -> None:
        super().__init__(problem, parameters)
        read_options(parameters)
        check_metric(metric)
        read_callbacks(callback)
        read_nonsmooth(nonsmooth)
        if verify is not None and (not callable(verify) or hasattr(verify, "derivative")):
            raise TypeError(
                f"verify is a {type(verify).__name__}. Pass the plain function that takes the "
                "controls and returns j, and not its tape."
            )
        self.verify = verify
        self.metric = metric
        self.callback = callback
        self.track = read_track(track)
        self.nonsmooth = nonsmooth
        self.result: Result | None = None

    def solve(self) -> Controls:
        """Run from the controls' values on the tape, and return the optimal controls.

        Raises
        ------
        ConvergenceError
            If the run does not converge, unless ``error_on_nonconvergence`` is False.
        """
        problem = self.problem
        options = read_options(self.parameters)
        self.result = None
        with stop_annotating():
            callbacks = read_callbacks(self.callback)
            keep = partial(setattr, self, "result")
            result = solve(
                problem,
                self.metric,
                options,
                callbacks,
                self.track,
                self.nonsmooth,
                self.verify,
                keep=keep,
            )
        Progress(result._comm, options.disp).say(result)
        if options.error_on_nonconvergence:
            raise_unless_converged(result)
        controls = problem.reduced_functional.controls
        is_list = len(controls) == 1 and isinstance(controls, Enlist) and controls.listed
        values = result._optimum.space.unpack(result._optimum.x)  # Not the result's own.
        return values if is_list else one_or_list(values)


def register() -> None:
    description = "Variable metric projection, with bounds, the simplex and other constraints."
    optimization_algorithms_dict["VMPT"] = (description, minimize_vmpt)


def minimize_vmpt(
    rf: AbstractReducedFunctional,
    bounds: object = None,
    constraints: object = None,
    metric: Choice = None,
    tol: float | None = None,
    options: Given = None,
    callback: Callback | list[Callback] | None = None,
    full_output: bool = False,
    track: Track | None = None,
    nonsmooth: L1 | list[L1] | None = None,
    verify: Callable[..., float] | None = None,
    **others: object,
) -> object:
    """Return the list of optimal controls, which pyadjoint unpacks if it has one item."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dictionary, not a {type(options).__name__}.")
    parameters = {"tol": tol, **(options or {})}
    for key, value in others.items():
        if key in ("solver_parameters", "options_prefix"):
            parameters[key] = value
        elif key in RULES:
            raise TypeError(f"{key} is an option of VMPT. Pass options={{{key!r}: {value!r}}}.")
        else:
            raise TypeError(unknown_key(key, KEYWORDS.split(), "argument"))
    # These are set afterwards, since the constructor refuses Constants, expressions and tuples.
    problem = MinimizationProblem(rf)
    problem.constraints = constraints
    problem.bounds = _bounds_by_control(bounds, len(getattr(rf, "rf", rf).controls))
    solver = VMPTSolver(
        problem,
        parameters,
        metric=metric,
        callback=callback,
        track=track,
        nonsmooth=nonsmooth,
        verify=verify,
    )
    controls = solver.solve()
    values = controls if isinstance(controls, list) else [controls]
    return (one_or_list(values), solver.result) if full_output else values


def _bounds_by_control(bounds: object, count: int) -> list[tuple[object, object]] | None:
    """Read [lb, ub] or [[lb1, lb2, …], [ub1, ub2, …]], as pyadjoint's ``minimize`` does."""
    if bounds is None:
        return None
    given = list(bounds) if isinstance(bounds, list | tuple | np.ndarray) else []
    if count == 1 and len(given) == 1:
        return _bounds_by_control(given[0], count)
    spelling = "(lower, upper)" if count == 1 else "[[lb1, lb2, …], [ub1, ub2, …]]"
    noun = "control" if count == 1 else "controls"
    problem = ValueError(
        f"For {count} {noun}, minimize reads bounds={spelling}, with None for no bound. "
        "Only MinimizationProblem reads one pair for each control."
    )
    if len(given) != 2:
        raise problem
    sides = []
    for side in given:
        is_listed = isinstance(side, list | tuple) or isinstance(side, np.ndarray) and side.ndim > 0
        if is_listed and len(side) != count and count > 1:
            raise problem
        sides.append(side if is_listed and len(side) == count else [side] * count)
    return list(zip(*sides, strict=True))
