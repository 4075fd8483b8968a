"""What the solvers share: the best admissible point, and the way from any ending to a status."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..linalg.layout import Array, T
from .admissible import FEW_ROWS
from .budget import Breakdown, Budget, Interrupted, Unfinished
from .face import Face
from .failures import plain_error
from .quadratic import Point, Quadratic, Solution, Status

ROUNDING = (
    "Rounding ended the subproblem short of its accuracy: the metric is singular or badly "
    "conditioned, or the constraints are nearly dependent. Add an L2 term to the metric, or "
    "remove redundant constraints."
)


def solve_by_working_sets(problem: Quadratic, search: Callable[[Quadratic], "Search"]) -> Solution:
    """Run a search. Of many rows, it gets those that are active at 0 or that a step violates."""
    whole = problem.admissible
    if len(whole.rows) <= FEW_ROWS:
        return search(problem).run()
    rows = Face.through(whole, problem.origin.v).row_sides != 0
    multipliers = np.zeros(len(rows))
    work = 0
    while True:
        solution = search(replace(problem, admissible=whole.with_rows(rows))).run()
        multipliers[rows] = solution.multipliers
        work += solution.work
        solution = replace(solution, multipliers=multipliers, work=work)
        larger = whole.working_set(rows, solution.step, problem.operator.diagonal)
        if larger is None:
            return solution
        if solution.status is Status.INTERRUPTED:
            return replace(solution, step=problem.origin.v)
        rows = larger


class _Caller:
    """Runs the caller's functions, whose exceptions may have the types that a search handles."""

    def __init__(self) -> None:
        self.raised: BaseException | None = None
        self._error_state = np.geterr()

    def call(self, function: Callable[..., T], *arguments: Array) -> T:
        try:
            with np.errstate(**self._error_state):
                return function(*arguments)
        except BaseException as error:
            self.raised = error
            raise


class Search(ABC):
    """One solve.

    Attributes
    ----------
    best
        The admissible point with the lowest q so far.
    first_step, latest
        The projected gradient step from 0, and the last iterate, which may not be admissible.
        A search that ends early falls back on them.
    """

    def __init__(self, problem: Quadratic, should_stop: Callable[[], bool]) -> None:
        self._caller = caller = _Caller()
        operator = problem.operator
        if operator.action is not None:
            operator = replace(operator, action=partial(caller.call, operator.action))
        budget = Budget(partial(caller.call, should_stop))
        self.problem = replace(problem, operator=operator, budget=budget)
        self.admissible = problem.admissible
        self.layout = problem.admissible.layout
        self.best = problem.origin
        self.first_step = self.latest = problem.origin.v
        self.multipliers = np.zeros(len(self.admissible.rows))
        self.steps = 0

    @abstractmethod
    def improve(self) -> None:
        """Make `best` the solution, or raise `Unfinished`."""

    @abstractmethod
    def complaint(self) -> str:
        """Say how PETSc's linear solver last fell short, if it did."""

    def run(self) -> Solution:
        status, detail = Status.SOLVED, ""
        try:
            try:
                with self._plain_errors():
                    self.problem.check_finite()
                    self.improve()
            except Unfinished as ending:
                status = Status.INTERRUPTED if isinstance(ending, Interrupted) else Status.INEXACT
                detail = f"{ending} {self.complaint()}".rstrip()
                self.problem.budget.open_reserve()
                with suppress(Unfinished), self._plain_errors():
                    self.fall_back()
        except Breakdown as failure:
            zeros = np.zeros_like(self.multipliers)
            return Solution(self.problem.origin.v, zeros, self.steps, Status.FAILED, str(failure))
        return Solution(self.best.v, self.multipliers, self.steps, status, detail)

    def keep(self, candidate: Point) -> bool:
        """Make a point within the bounds the best, if it is lower and meets the rows."""
        problem = self.problem
        noise = problem.operator.low_rank_round_off(candidate.v)
        is_lower = candidate.value < -noise and problem.change(self.best, candidate) < 0
        is_kept = is_lower and problem.project.meets_rows(candidate.v)
        if is_kept:
            self.best = candidate
        return is_kept

    def fall_back(self) -> None:
        """Improve `best` from the first step and the latest iterate, if either is lower."""
        problem = self.problem
        if self.layout.any(self.first_step):
            self.keep(problem.along(problem.origin, self.first_step))
        if self.layout.any(self.latest):
            sides = Face.through(self.admissible, self.latest).sides
            point = problem.nearest_on_face(self.latest, sides)
            problem.curvature(point.v, point.gradient - problem.linear)
            self.keep(point)

    def callback_error(self, error: Exception) -> BaseException | None:
        """Return the caller's own exception, or what ``error`` wraps from a PETSc callback."""
        return self._caller.raised or error.__cause__

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        """Turn the libraries' errors into `Breakdown`. Overflow is found by its results."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (PETSc.Error, np.linalg.LinAlgError) as error:
            cause = self.callback_error(error) or plain_error(error)
        else:
            return
        raise cause
