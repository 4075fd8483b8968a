"""The loop, the line search and the stopping test on small arrays, without Firedrake."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from mpi4py import MPI

from firedrake_vmpt.linalg.layout import Layout
from firedrake_vmpt.linalg.operator import Operator, SparseMatrix
from firedrake_vmpt.method.direction import DirectionFinder
from firedrake_vmpt.method.line_search import search_line
from firedrake_vmpt.method.loop import descend
from firedrake_vmpt.method.noise import measured_noise
from firedrake_vmpt.method.parts import Parts
from firedrake_vmpt.method.quasi_newton import RitzPairs, bfgs
from firedrake_vmpt.method.reason import Reason
from firedrake_vmpt.method.settings import Settings
from firedrake_vmpt.method.state import State
from firedrake_vmpt.subproblem.admissible import AdmissibleSet
from firedrake_vmpt.subproblem.pdas import ActiveSetSolver
from firedrake_vmpt.subproblem.preconditioner import LinearAlgebra
from firedrake_vmpt.tape.check.self_check import measured_slope


@dataclass
class ArrayPoint:
    """Derivatives come from a complex step."""

    problem: "ArrayProblem"
    x: np.ndarray
    terms = ()

    @cached_property
    def value(self):
        return float(self.problem.j(self.x))

    @cached_property
    def constraints(self):
        return np.array(self.problem.c(self.x), float)

    @cached_property
    def gradient(self):
        return self._derivative(self.problem.j)

    @cached_property
    def jacobian(self):
        return self._derivative(self.problem.c).reshape(len(self.constraints), len(self.x))

    def _derivative(self, function):
        return np.imag([function(self.x + 1e-30j * e) for e in np.eye(len(self.x))]).T / 1e-30


class ArrayProblem:
    """min j(x) within the bounds, with c(x) ≤ 0."""

    def __init__(self, j, size, bounds=(-np.inf, np.inf), c=lambda x: []):
        self.j, self.c, none = j, c, np.zeros(0)
        lower, upper = (np.full(size, float(bound)) for bound in bounds)
        layout = Layout(MPI.COMM_SELF, size)
        self.admissible = AdmissibleSet(layout, lower, upper, np.zeros((0, size)), none, none)
        self.parts = Parts(layout, np.arange(size), np.ones(size, bool))
        self.random_vector = np.random.default_rng(0).uniform(-1, 1, size)
        self.upper = np.zeros(len(c(np.zeros(size))))
        self.lower = self.upper - np.inf

    def at(self, x):
        return ArrayPoint(self, x)


@dataclass(frozen=True)
class Diagonal:
    """weight·I, with BFGS updates if it has a ``memory``."""

    matrix: SparseMatrix
    memory: int = 0
    pairs: tuple = ()
    scalings, accuracy = (1.0, 1.0), 1e-6
    allows_asymptotes = False

    def operator(self, point):
        base = Operator(self.matrix)
        return bfgs(base, *map(np.array, zip(*self.pairs, strict=True))) if self.pairs else base

    def updated(self, point, step, change):
        is_kept = self.memory and step @ change > 0
        return (
            replace(self, pairs=(*self.pairs, (step, change))[-self.memory :]) if is_kept else self
        )

    def restarted(self):
        return self.without_memory() if self.pairs else None

    regularised = restarted

    def rescaled(self, factors):
        return replace(self, matrix=self.matrix.scaled(factors), pairs=())

    def without_memory(self):
        return replace(self, pairs=())


@dataclass
class Log:
    limit: int = 500
    states: list = field(default_factory=list)

    def accept(self, state):
        self.states.append(state)

    def see(self, plan):
        return Reason.MAX_ITERATIONS if plan.state.index >= self.limit else None

    def finds_changed(self, ending=None):
        return False


def minimise(problem, start, weight=1.0, memory=10, limit=500, **settings):
    layout, log = problem.admissible.layout, Log(limit)
    matrix = SparseMatrix(layout, layout.matrix(weight * scipy.sparse.eye_array(layout.size)))
    point = problem.at(np.array(start, float))
    first = State.first(problem, Settings(**settings), Diagonal(matrix, memory), point)
    ending = descend(first, DirectionFinder(ActiveSetSolver(LinearAlgebra())), log)
    return ending.reason, log.states


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_without_updates_the_loop_is_the_projected_gradient_method():
    target, curvatures = np.array([2.0, -3.0, 0.5]), np.array([1.0, 0.5, 0.25])
    problem = ArrayProblem(lambda x: curvatures @ (x - target) ** 2 / 2, 3, (-1, 1))
    _, states = minimise(problem, [0, 0, 0], memory=0, limit=5)
    x = np.zeros(3)
    for state in states:
        assert state.point.x == pytest.approx(x, abs=1e-12)
        x = np.clip(x - curvatures * (x - target), -1, 1)


def test_the_loop_lowers_j_within_the_bounds_and_leaves_earlier_states_alone():
    problem = ArrayProblem(rosenbrock, 2, (-2, 0.5))
    reason, states = minimise(problem, [-1.2, 0.5])
    assert reason.converged and states[-1].point.x == pytest.approx([0.5, 0.25], abs=1e-6)
    values = [rosenbrock(state.point.x) for state in states]
    assert values == [state.point.value for state in states] and np.all(np.diff(values) <= 1e-15)
    assert all(-2 <= state.point.x.min() and state.point.x.max() <= 0.5 for state in states)


@pytest.mark.parametrize("start", [[0.0, 0.0], [5.0, -4.0]])
def test_the_phases_reach_slsqps_optimum_on_a_disc(start):
    disc = lambda x: [x @ x - 1]
    reason, states = minimise(ArrayProblem(rosenbrock, 2, c=disc), start)
    limit = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    theirs = scipy.optimize.minimize(rosenbrock, [0, 0], constraints=limit, tol=1e-14)
    assert reason.converged and states[-1].point.x == pytest.approx(theirs.x, abs=1e-5)


def test_the_line_search_takes_the_first_length_that_meets_armijos_condition():
    rise = lambda length: -length + 3 * length**2
    for sigma, beta, expected in ((1e-4, 0.5, 0.25), (0.5, 0.5, 0.125), (1e-4, 0.7, 0.7**4)):
        settings = Settings(armijo_sigma=sigma, armijo_beta=beta)
        assert search_line(rise, -1, 1e-16, 1, settings) == pytest.approx(expected)
    assert search_line(rise, -1, 1e-16, 1, Settings(line_search="exact")) == pytest.approx(1 / 6)


@pytest.mark.parametrize("rise", [lambda t: 1e9 * t**2 - t, lambda t: -t if t < 1e-9 else np.inf])
def test_the_line_search_recovers_from_a_far_too_long_step_in_a_few_trials(rise):
    trials = []
    length = search_line(lambda t: trials.append(t) or rise(t), -1, 1e-30, 1, Settings())
    assert rise(length) < 0 and length > 1e-13 and len(trials) <= 6


@pytest.mark.parametrize(
    ("rise", "reason"), [(1.0, Reason.LINE_SEARCH), (np.inf, Reason.EVALUATION)]
)
def test_the_line_search_tells_why_it_fails(rise, reason):
    assert search_line(lambda length: rise * length, -1, 1e-16, 1, Settings()) is reason


@pytest.mark.parametrize("weight", [1e-6, 1, 1e12])
def test_the_stopping_test_is_not_fooled_by_the_size_of_the_metric(weight):
    reason, states = minimise(ArrayProblem(rosenbrock, 2), [-1.2, 1], weight)
    assert reason.converged and states[-1].point.x == pytest.approx([1, 1], abs=1e-4)


def test_tol_is_the_papers_test_on_the_norm_of_the_step():
    problem = ArrayProblem(lambda x: x @ x / 4, 1)
    reason, states = minimise(problem, [1.0], memory=0, tol=1e-3)
    # Each step halves x, so v = -x/2.
    assert reason is Reason.CONVERGED and states[-1].point.x == pytest.approx([2.0**-9])


def test_differences_confirm_a_slope_contradict_it_or_do_not_settle():
    noise = np.random.default_rng(0)
    assert measured_slope(np.exp, 1.0, 1.0, 1e-3) == 1.0
    assert measured_slope(np.exp, 1.0, 2.0, 1e-3) == pytest.approx(1.0, abs=1e-3)
    assert measured_slope(lambda t: np.exp(t) + noise.normal(), 1.0, 2.0, 1e-3) is None


@pytest.mark.parametrize("deviation", [1e-3, 1e-10])
def test_the_noise_is_measured_from_the_values(deviation):
    rng = np.random.default_rng(1)
    found = [
        measured_noise(lambda t: np.exp(t / 1e3) + deviation * rng.normal()) for _ in range(99)
    ]
    assert 0.5 * deviation < np.median(found) < 1.5 * deviation


def test_a_saddle_is_not_an_optimum():
    problem = ArrayProblem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, 2)
    reason, states = minimise(problem, [1.0, 0.0])
    assert reason.converged and np.abs(states[-1].point.x) == pytest.approx([0, 1], abs=1e-6)


def test_ritz_pairs_solve_the_projected_eigenproblem_also_when_they_are_extended():
    rng, layout = np.random.default_rng(0), Layout(MPI.COMM_SELF, 9)
    weights, hessian = np.diag(1 + rng.random(9)), rng.normal(size=(9, 9))
    hessian += hessian.T
    base, probes = Operator(SparseMatrix(layout, layout.matrix(weights))), rng.normal(size=(5, 9))
    responses = probes @ hessian
    ritz = RitzPairs(base, probes, responses, RitzPairs(base, probes[:2], responses[:2]))
    gram, cross = probes @ weights @ probes.T, probes @ responses.T
    assert ritz.values == pytest.approx(scipy.linalg.eigvalsh(cross, gram))
    assert ritz.least_since(3) == pytest.approx(
        scipy.linalg.eigvalsh(cross[3:, 3:], gram[3:, 3:])[0]
    )
    steps, changes = map(np.array, ritz.pairs())
    assert steps @ weights @ steps.T == pytest.approx(np.eye(5))
    assert steps @ changes.T == pytest.approx(np.diag(np.abs(ritz.values)))
    assert changes[ritz.values > 0] == pytest.approx((steps @ hessian)[ritz.values > 0])
    assert ritz.components(hessian[0]) == pytest.approx(steps @ hessian[0])
