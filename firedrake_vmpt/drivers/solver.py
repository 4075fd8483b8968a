"""VMPT as one of pyadjoint's optimisation solvers."""

import gc
from functools import partial

from pyadjoint import stop_annotating
from pyadjoint.enlisting import Enlist
from pyadjoint.optimization.optimization_problem import OptimizationProblem
from pyadjoint.optimization.optimization_solver import OptimizationSolver

from ..io.callbacks import Callback, read_callbacks
from ..io.progress import Progress
from ..metrics.base import Choice, check_metric
from ..tape.controls import Controls
from .options import Given, read_options
from .result import Result, raise_unless_converged
from .solve import solve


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
    ) -> None:
        super().__init__(problem, parameters)
        read_options(parameters)
        check_metric(metric)
        read_callbacks(callback)
        self.metric, self.callback = metric, callback
        self.result: Result | None = None

    def solve(self) -> Controls:
        """Run from the controls' values on the tape, and return the optimal controls.

        Raises
        ------
        ConvergenceError
            If the run does not converge, unless ``error_on_nonconvergence`` is False.
        """
        problem, options = self.problem, read_options(self.parameters)
        self.result = None
        # Firedrake's assemblers are in reference cycles, so the matrices of earlier runs would
        # stay until Python's next full collection, which may be dozens of runs away.
        gc.collect()
        with stop_annotating():
            callbacks, keep = read_callbacks(self.callback), partial(setattr, self, "result")
            result = solve(problem, self.metric, options, callbacks, keep=keep)
        Progress(result._comm, options.disp).say(result)
        if options.error_on_nonconvergence:
            raise_unless_converged(result)
        controls = problem.reduced_functional.controls
        is_list = len(controls) == 1 and isinstance(controls, Enlist) and controls.listed
        return [result.control] if is_list else result.control
