"""A state equation's Jacobian, set up again only when a value in it has changed."""

from collections import deque
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ...compat import TapedSolve
from ...fem.values import add_multiple, duplicate, entries, same_values
from ...linalg.factor import is_symmetric
from ...linalg.layout import Array
from ..forms import Terminal
from .linear_solvers import linear_solver
from .template import Template

REMEMBERED_SOLVES = 4
# Two assemblies of one load agree to this fraction of each entry.
SAME_LOAD = 1e-13
SAMPLED = 61
INVERSE_ITERATIONS = 8


class Jacobian:
    """Solves with a bilinear form under homogeneous boundary conditions."""

    def __init__(self, form: ufl.Form, preconditioner: ufl.Form | None, solve: TapedSolve) -> None:
        self._template = Template(form)
        self._bcs = [condition.reconstruct(g=0) for condition in solve.conditions]
        preconditioner = None if preconditioner is None else self._template.in_slots(preconditioner)
        self._solver = linear_solver(self._template.form, preconditioner, self._bcs, solve)
        self._coordinates = form.ufl_domain().coordinates
        self._seen_coordinates: fd.Function | None = None
        self._action: fd.MatrixBase | None = None
        self._comm = form.ufl_domain().comm
        self._solved: deque[tuple[Array, fd.Function]] = deque(maxlen=REMEMBERED_SOLVES)

    def matrix(self) -> PETSc.Mat:
        """Return the operator without entries, for the line searches that multiply by it."""
        if self._action is None:
            self._action = fd.assemble(self._template.form, bcs=self._bcs, mat_type="matfree")
        return self._action.petscmat

    def inverse_diagonal(self) -> fd.Cofunction:
        """Return the reciprocals of the diagonal, and 0 where a condition holds."""
        diagonal = fd.Cofunction(self._template.form.arguments()[0].function_space().dual())
        with diagonal.dat.vec_wo as vector:
            self._solver.assembled().getDiagonal(vector)
            vector.reciprocal()
        for condition in self._bcs:
            condition.zero(diagonal)
        return diagonal

    def is_positive_definite(self) -> bool:
        """Test the symmetry, the diagonal, and the curvature along a few inverse iterations."""
        matrix = self._solver.assembled()
        if not is_symmetric(matrix) or matrix.getDiagonal().min()[1] <= 0:
            return False
        load = fd.Cofunction(self._template.form.arguments()[0].function_space().dual())
        with load.dat.vec_wo as vector:
            vector.array[:] = np.random.default_rng(self._comm.rank).normal(size=len(vector.array))
        for _ in range(INVERSE_ITERATIONS):
            response = self.solve(load)
            with load.dat.vec as vector, response.dat.vec_ro as solution:
                if vector.dot(solution) <= 0:
                    return False
                solution.copy(vector)
                vector.normalize()
        return True

    def load(self, values: Sequence[Terminal]) -> None:
        """Make the solver that of the form with these values for its terminals."""
        seen = self._seen_coordinates
        same = seen is not None and same_values(seen, self._coordinates)
        same = same and all(map(same_values, self._template.slots, values))
        if all(self._comm.allgather(same)):
            return
        self._seen_coordinates = None  # Nothing is valid if the update fails.
        self._solved.clear()
        self._template.load(values)
        self._solver.update()
        self._seen_coordinates = duplicate(self._coordinates)

    def solve(
        self, load: fd.Cofunction, transpose: bool = False, keep: bool = False
    ) -> fd.Function:
        """Solve for ``load``, whose boundary entries are set to zero.

        A multiple of a recent load that was solved for with ``keep`` needs no solve.
        """
        for condition in self._bcs:
            condition.zero(load)
        values = entries(load)
        solved = self._solved if not transpose or self._solver.is_symmetric else ()
        for known, solution in solved:
            # A sample rules out most loads, such as those of a time loop.
            sample = self._ratio(values[::SAMPLED], known[::SAMPLED], 1.0)
            ratio = None if sample is None else self._ratio(values, known)
            if ratio is not None:
                scaled = fd.Function(solution.function_space())
                add_multiple(scaled, ratio, solution)
                return scaled
        seen = self._seen_coordinates
        self._seen_coordinates = None
        solution = self._solver.solve(load, transpose)
        self._seen_coordinates = seen  # After a failure, the solver is set up again.
        if keep:
            self._solved.appendleft((values, duplicate(solution)))
        return solution

    def _ratio(self, vector: Array, known: Array, of_zero: float | None = None) -> float | None:
        """Return c with vector = c·known, if there is one, or ``of_zero`` if ``known`` is 0.

        It must hold entry by entry: in a norm, a penalised boundary would hide all the rest.
        """
        largest = [np.argmax(np.abs(known))] if len(known) else []
        pivots = self._comm.allgather([(abs(known[i]), vector[i], known[i]) for i in largest])
        size, ours, theirs = max((p for found in pivots for p in found), default=(0, 0, 0))
        if not size > 0:
            return of_zero
        ratio = float(ours / theirs)
        is_multiple = np.all(np.abs(vector - ratio * known) <= SAME_LOAD * np.abs(vector))
        return ratio if all(self._comm.allgather(is_multiple)) else None
