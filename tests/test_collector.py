"""Runs in a row, while the ranks collect their garbage at different times.

On several ranks, ``conftest.py`` switches the collector off on the first and hurries it on the
others. These tests also collect on one rank between the runs, and keep a tape alive on another.
"""

import gc
import weakref

import numpy as np
import pytest
import stored_problems
from firedrake import *
from firedrake.adjoint import *
from problems import run, taping
from pyadjoint import Tape, set_working_tape
from pyop2.global_kernel import GlobalKernel

import firedrake_vmpt as vmpt

pytestmark = [pytest.mark.timeout(180), pytest.mark.self_checked]
TWO_STEPS = {"maxiter": 2, "error_on_nonconvergence": False}


class Plate:
    """The mesh and the data outlive each tape, as they do in a sweep."""

    def __init__(self, mesh=None):
        self.space = FunctionSpace(mesh or UnitSquareMesh(4, 4), "CG", 1)
        x, y = SpatialCoordinate(self.space.mesh())
        self.target = Function(self.space).interpolate(x * y)

    def functionals(self, start=0.0):
        source = Function(self.space).interpolate(start)
        u = Function(self.space)
        p, v = TrialFunction(self.space), TestFunction(self.space)
        with taping():
            control = Control(source)
            solve((0.03 * inner(grad(p), grad(v)) + p * v) * dx == source * v * dx, u)
            misfits = [(u - Constant(k) * self.target) ** 2 + 1e-3 * source**2 for k in (4, 3)]
            numbers = [assemble(integrand * dx) for integrand in (*misfits, u * u)]
            return [ReducedFunctional(number, control) for number in numbers]

    def replayed(self, _):
        rf = self.functionals()[0]
        value = float(rf(self.target))
        rf.derivative()
        return value

    def plain(self, _):
        return run(self.functionals()[0], TWO_STEPS, bounds=(0, 1)).objective

    def uncached(self, _):
        return run(self.functionals()[0], TWO_STEPS | {"cache": False}, bounds=(0, 1)).objective

    def with_terms(self, _):
        first, second, size = self.functionals()
        mirror = vmpt.Symmetric(lambda x: as_vector([x[1], x[0]]))
        keywords = {"constraints": [vmpt.Limit(size, at_most=0.6), mirror]}
        worst = vmpt.Maximum([first, second])
        return run(worst, TWO_STEPS, nonsmooth=vmpt.L1(0.05), **keywords).objective

    def resumed(self, path):
        options = TWO_STEPS | {"checkpoint": path, "resume": True}
        run(self.functionals()[0], options | {"maxiter": 1})
        return run(self.functionals()[0], options).objective

    def continued(self, _):
        def build(mesh, start):
            pause_annotation()
            return MinimizationProblem(Plate(mesh).functionals(start)[0], (0, 1))

        stages = [vmpt.Stage(), vmpt.Stage(), vmpt.Stage(refine=1)]
        options = TWO_STEPS | {"disp": False}
        return vmpt.continuation(build, self.space.mesh(), stages, options=options).objective

    def shaped(self, _):
        return run(stored_problems.shape()[0], TWO_STEPS).objective


KINDS = {
    2: ["replayed", "plain", "uncached", "with_terms", "resumed", "continued", "shaped"],
    3: ["replayed", "plain", "with_terms"],
}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=pytest.mark.parallel(ranks), id=f"{kind} on {ranks}")
        for ranks, kinds in KINDS.items()
        for kind in kinds
    ],
)
def test_runs_in_a_row_agree_whoever_collects(kind, folder):
    plate = Plate()
    values = []
    for number in range(4):
        values.append(getattr(plate, kind)(folder / f"{number}.h5"))
        set_working_tape(Tape())
        if COMM_WORLD.rank == number % COMM_WORLD.size:
            gc.collect()
    assert np.allclose(values, values[0], rtol=1e-9)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("kind", ["plain", "uncached", "with_terms"])
def test_a_tape_that_lives_on_one_rank_alone_does_not_part_the_ranks(kind):
    plate = Plate()
    values, kept = [], []
    for number in range(4):
        values.append(getattr(plate, kind)(None))
        kept[:] = [get_working_tape()] * (COMM_WORLD.rank == number % COMM_WORLD.size)
        set_working_tape(Tape())
        gc.collect()
    assert np.allclose(values, values[0], rtol=1e-9)


def test_a_run_and_its_result_do_not_keep_the_tape_alive():
    plate = Plate()
    plate.plain(None)  # Compiling leaves cycles of its own.
    gc.disable()
    try:
        rf = plate.functionals()[0]
        variable = weakref.ref(rf.controls[0].block_variable)
        run(rf, TWO_STEPS, bounds=(0, 1))
        del rf
        set_working_tape(Tape())
        assert variable() is None
    finally:
        gc.enable()


def test_shapes_on_one_mesh_add_no_kernels_from_run_to_run():
    """Firedrake never frees them, so they would add up in a sweep."""
    mesh = UnitSquareMesh(3, 3)
    reference = Function(mesh.coordinates.function_space()).assign(mesh.coordinates)
    x = SpatialCoordinate(mesh)
    counts, values = [], []
    for _ in range(3):
        move = Function(reference.function_space())
        with taping():
            control = Control(move)
            mesh.coordinates.assign(reference + move)
            rf = ReducedFunctional(assemble((inner(x, x) - 1) * dx), control)
        values.append(run(rf, TWO_STEPS).objective)
        gc.collect()
        counts.append(sum(type(item) is GlobalKernel for item in gc.get_objects()))
    assert counts[1] == counts[2] > 0
    assert np.allclose(values, values[0], rtol=1e-9)


@pytest.mark.parallel(2)
def test_files_are_whole_if_the_ranks_have_named_the_coordinates_differently(folder):
    space = VectorFunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    coordinates = Function(space, name=f"function_{COMM_WORLD.rank}")
    mesh = Mesh(coordinates.interpolate(SpatialCoordinate(space.mesh())))
    m = Function(FunctionSpace(mesh, "CG", 1))
    with taping():
        rf = ReducedFunctional(assemble((m - 2) ** 2 * dx), Control(m))
    options = {"checkpoint": folder / "run.h5", "resume": True}
    run(rf, options)
    run(rf, options).save(folder / "result.h5")
    assert vmpt.load_result(folder / "result.h5").control.dat.data_ro == pytest.approx(2)
