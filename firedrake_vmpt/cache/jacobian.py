"""A state equation's Jacobian, set up again only when a value in it has changed."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..core.layout import Array
from .linear_solvers import is_symmetric, linear_solver
from .template import Template, duplicate, same_values

REMEMBERED_SOLVES = 4


def entries(function: Any) -> Array:
    """Return the entries that this rank owns, as a new array."""
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


class Jacobian:
    """Solves with a bilinear form under homogeneous boundary conditions."""

    def __init__(self, form: ufl.Form, bcs: list[fd.DirichletBC], keywords: dict[str, Any]) -> None:
        self._template = Template(form)
        self._bcs = [condition.reconstruct(g=0) for condition in bcs]
        self._solver = linear_solver(self._template.form, self._bcs, keywords)
        self._coordinates = form.ufl_domain().coordinates
        self._seen_coordinates: fd.Function | None = None
        self._comm = form.ufl_domain().comm
        self._solved: deque[tuple[Array, fd.Function, bool]] = deque(maxlen=REMEMBERED_SOLVES)

    @property
    def is_symmetric(self) -> bool:
        return self._solver.is_symmetric

    def is_positive_definite(self) -> bool:
        """Test the symmetry, the diagonal, and the curvature along a few inverse iterations."""
        matrix = fd.assemble(self._template.form, bcs=self._bcs, mat_type="aij").petscmat
        if not is_symmetric(matrix) or matrix.getDiagonal().min()[1] <= 0:
            return False
        load = fd.Cofunction(self._template.form.arguments()[0].function_space().dual())
        with load.dat.vec_wo as vector:
            vector.array[:] = np.random.default_rng(self._comm.rank).normal(size=len(vector.array))
        for _ in range(8):
            response = self.solve(load, keep=False)
            with load.dat.vec as vector, response.dat.vec_ro as solution:
                if vector.dot(solution) <= 0:
                    return False
                solution.copy(vector)
                vector.normalize()
        return True

    def load(self, values: Sequence[Any]) -> None:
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

    def solve(self, load: fd.Cofunction, transpose: bool = False, keep: bool = True) -> fd.Function:
        """Solve for ``load``, whose boundary entries are set to zero.

        A multiple of a recent load that was solved for with ``keep`` needs no solve.
        """
        for condition in self._bcs:
            condition.zero(load)
        transpose = transpose and not self.is_symmetric
        values = entries(load)
        for known, solution, was_transposed in self._solved:
            ratio = self.ratio(values, known) if was_transposed == transpose else None
            if ratio is not None:
                scaled = duplicate(solution)
                for part in scaled.dat:
                    part.data[...] *= ratio
                return scaled
        solution = self._solver.solve(load, transpose)
        if keep:
            self._solved.appendleft((values, duplicate(solution), transpose))
        return solution

    def ratio(self, vector: Array, known: Array, tolerance: float = 1e-14) -> float | None:
        """Return c with vector = c·known, if there is one."""
        cross, square = self._comm.allreduce(np.array([vector @ known, known @ known]))
        if square == 0:
            return None
        ratio = cross / square
        rest = vector - ratio * known
        # The second pass takes out what rounding in the long sums left.
        cross, misfit = self._comm.allreduce(np.array([rest @ known, rest @ rest]))
        is_multiple = misfit - cross**2 / square <= (tolerance * ratio) ** 2 * square
        return float(ratio + cross / square) if is_multiple else None
