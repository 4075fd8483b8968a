"""The peers, each set up as a careful user would. All of them run in serial.

SciPy and MMA work on arrays. They get the true derivative, with j scaled to about 1, and SciPy's
variables scaled by the square roots of the nodal volumes. TAO gets the L² Riesz map. A mean is
enforced on L-BFGS-B and TAO by an augmented Lagrangian.
"""

import contextlib
import time
from types import SimpleNamespace

import mmapy
import numpy as np
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.optimization.tao_solver import TAOConvergenceError, TAOSolver
from pyadjoint.reduced_functional import AbstractReducedFunctional


class Enough(Exception):
    """Ends a run from within an evaluation."""


class Trace:
    """Counts and times the evaluations, and ends the run at ``goal``, ``seconds`` or ``most``.

    A point counts as feasible if its mean exceeds the given one by at most 1e-4 of the bounds'
    width. A lower mean only raises j in these problems, and MMA treats the mean as a limit.
    """

    def __init__(self, case, goal, seconds, most=np.inf):
        self.case, self.goal, self.seconds, self.most = case, goal, seconds, most
        self.solves = 0
        self.rows, self.reached, self.is_over = [], False, False
        self._started = time.process_time()

    def note(self, value, control):
        if self.is_over:  # VMPT puts the tape in order on its way out.
            return
        case, elapsed = self.case, time.process_time() - self._started
        excess = 0 if case.mean is None else case.volumes @ control.dat.data_ro - case.mean
        is_feasible = excess <= 0 or excess <= 1e-4 * (case.bounds[1] - case.bounds[0])
        # Charging the excess at the optimum's multiplier keeps it from passing for progress.
        value = float(value) + case.multiplier * max(excess, 0) if is_feasible else np.inf
        self.solves += 1
        self.rows.append((self.solves, elapsed, value))
        self.reached = value <= self.goal
        self.is_over = self.reached or elapsed > self.seconds or self.solves >= self.most
        if self.is_over:
            raise Enough

    def note_adjoint(self, _, derivative, __):
        self.solves += 1
        return derivative


def describe(rf, bounds, mean, metric):
    volumes = assemble(TestFunction(rf.controls[0].function_space()) * dx).dat.data_ro
    return SimpleNamespace(
        bounds=bounds, mean=mean, metric=metric, volumes=volumes / volumes.sum(), multiplier=0.0
    )


def as_function(space, values):
    function = Function(space)
    function.dat.data[:] = values
    return function


def value_and_gradient(rf, x):
    value = rf(as_function(rf.controls[0].function_space(), x))
    return float(value), rf.derivative().dat.data_ro.copy()


class Augmented(AbstractReducedFunctional):
    """j/j₀ + μ·c + ρ/2·c², where c is the mean's excess."""

    def __init__(self, rf, case):
        self.rf, self.case, self.multiplier = rf, case, 0.0
        self.penalty = 0.0 if case.mean is None else 10 / (case.bounds[1] - case.bounds[0]) ** 2
        self.scale_of_j, self.excess = 1 / abs(float(rf.functional)), 0.0

    @property
    def controls(self):
        return self.rf.controls

    def __call__(self, values):
        control = values[0] if isinstance(values, list | tuple) else values
        self.excess = self.case.volumes @ control.dat.data_ro - (self.case.mean or 0)
        terms = self.excess * (self.multiplier + self.penalty * self.excess / 2)
        return AdjFloat(self.scale_of_j * float(self.rf(control)) + terms)

    def derivative(self, adj_input=1.0, apply_riesz=False):
        gradient = self.rf.derivative().copy(deepcopy=True)
        gradient.dat.data[:] *= self.scale_of_j
        gradient.dat.data[:] += (self.multiplier + self.penalty * self.excess) * self.case.volumes
        return gradient

    def hessian(self, *arguments, **keywords):
        raise NotImplementedError("The peers are quasi-Newton methods.")

    tlm = hessian

    def rounds(self):
        """Yield the iterations for each inner solve, and update the multiplier after it."""
        for number in range(1000):
            yield 10**6 if self.case.mean is None else 20 + 10 * number
            self.multiplier += self.penalty * self.excess


def l_bfgs_b(rf, case):
    lagrangian, roots = Augmented(rf, case), np.sqrt(case.volumes)
    scaled = roots * rf.controls[0].tape_value().dat.data_ro
    bounds = scipy.optimize.Bounds(*(bound * roots for bound in case.bounds))
    for maxiter in lagrangian.rounds():

        def evaluate(y):
            value, gradient = value_and_gradient(lagrangian, y / roots)
            return value, gradient / roots

        options = {"maxiter": maxiter, "ftol": 0, "gtol": 0}
        scaled = scipy.optimize.minimize(
            evaluate, scaled, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x


def tao(rf, case, product=None, memory=None):
    lagrangian = Augmented(rf, case)
    given = (rf.controls[0].function_space(), "L2") if product is None else (product,)
    rf.controls[0].riesz_map = RieszMap(*given, constant_jacobian=True)
    for maxiter in lagrangian.rounds():
        parameters = {"tao_type": "blmvm", "tao_max_it": maxiter, "tao_gatol": 0, "tao_grtol": 0}
        parameters |= {"tao_blmvm_mat_lmvm_hist_size": memory} if memory else {}
        solver = TAOSolver(MinimizationProblem(lagrangian, case.bounds), parameters)
        # It raises at its iteration limit. With PETSc 3.26, wording that error fails as well.
        with contextlib.suppress(TAOConvergenceError, AttributeError):
            solver.solve()


def mma_iterates(evaluate, x, bounds, move, asymptotes=0.5):
    """Yield MMA's iterates. ``evaluate`` returns j, j', and c, c' of one constraint c ≤ 0."""
    lower, upper = (np.full((len(x), 1), float(bound)) for bound in bounds)
    x = previous = earlier = x[:, None].copy()
    low, high, zero, one = lower.copy(), upper.copy(), np.zeros((1, 1)), np.ones((1, 1))
    for iteration in range(1, 10**6):
        value, gradient, excess, row = evaluate(x[:, 0])
        derivatives = (value, gradient[:, None], excess * one, row[None])
        new, *_, low, high = mmapy.mmasub(
            1, len(x), iteration, x, lower, upper, previous, earlier, *derivatives, low, high,
            1.0, zero, 1e3 * one, one, move=move, asyinit=asymptotes,
        )  # fmt: skip
        earlier, previous, x = previous, x, new
        yield x[:, 0], np.abs(x - previous).max()


def mma(rf, case):
    start, width = rf.controls[0].tape_value().dat.data_ro, case.bounds[1] - case.bounds[0]
    scale = 100 / abs(float(rf.functional))  # Svanberg advises values of j between 1 and 100.

    def evaluate(x):
        value, gradient = value_and_gradient(rf, x)
        excess = -1.0 if case.mean is None else 10 * (case.volumes @ x - case.mean) / width
        return (
            scale * value,
            scale * gradient,
            excess,
            10 * case.volumes / width * (case.mean is not None),
        )

    for _ in mma_iterates(evaluate, start, case.bounds, move=0.2):
        pass
