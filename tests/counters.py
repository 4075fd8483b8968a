"""Counting the work that PETSc and Firedrake do."""

import itertools

from firedrake import *
from firedrake.adjoint import *
from firedrake.petsc import PETSc


class counting:
    """Count PETSc's numeric factorisations and back-substitutions."""

    numbers = itertools.count()

    def __enter__(self):
        PETSc.Log.begin()
        # A failed factorisation leaves its event open, and that stage then counts no more.
        self.stage = PETSc.Log.Stage(f"counting {next(self.numbers)}")
        self.stage.push()
        return self

    def __exit__(self, *_):
        count = lambda name: PETSc.Log.Event(name).getPerfInfo()["count"]
        self.factorisations = count("MatCholFctrNum") + count("MatLUFactorNum")
        self.solves = count("MatSolve")
        self.stage.pop()
