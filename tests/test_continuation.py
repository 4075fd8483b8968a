"""Stages, adaptive meshes, and resuming among them."""

import csv
import gc
import weakref

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from optimality import mean
from problems import CANTILEVER_OPTIMA, cantilever_mesh
from pyadjoint import get_working_tape
from thin_interface import build_cantilever

import firedrake_vmpt as vmpt
from firedrake_vmpt.phasefield import ginzburg_landau

QUIET = {"disp": False}


@pytest.mark.parallel([1, 2])
def test_continuation_in_h_reaches_the_reference_with_one_history(folder):
    tapes, users_tape = [], get_working_tape()

    def build(mesh, start):
        gc.collect()
        assert not any(tape() for tape in tapes), "an earlier stage is still held"
        solver = build_cantilever(mesh, start)
        tapes.append(weakref.ref(solver.problem.reduced_functional))
        return solver

    stages = [vmpt.Stage(tol=1e-3), vmpt.Stage(refine=1, tol=1e-5)]
    monitors = [
        vmpt.CSVHistory(folder / "run.csv"),
        vmpt.ParaViewSeries(folder / "run.pvd", every=20),
    ]
    result = vmpt.continuation(build, cantilever_mesh(16), stages, options=QUIET, callback=monitors)
    assert result.objective == pytest.approx(CANTILEVER_OPTIMA[32], abs=1e-5)
    coarse, fine = result.stages
    assert coarse.objective == pytest.approx(CANTILEVER_OPTIMA[16], abs=1e-4)
    assert fine.index == result.iterations and fine.index - coarse.index <= 35
    # The search for a saddle comes after the last record.
    assert 0 <= result.objective_evaluations - fine.objective_evaluations <= 40
    assert result.timings == COMM_WORLD.bcast(result.timings)
    assert get_working_tape() is users_tape and not users_tape.get_blocks()
    with open(folder / "run.csv") as file:
        assert [int(row["stage"]) for row in csv.DictReader(file)] == [
            r.stage for r in result.history
        ]


def wandering_drop(mesh, start, eps, centre):
    """A drop of a given volume, which is drawn to ``centre``."""
    phi = Function(FunctionSpace(mesh, "CG", 1)).interpolate(start)
    x = SpatialCoordinate(mesh)
    pull = Constant(40) * sum((c - Constant(centre)) ** 2 for c in x)
    j = assemble((pull * phi + ginzburg_landau(phi, Constant(eps)) / 4) * dx)
    problem = MinimizationProblem(ReducedFunctional(j, Control(phi)), (-1, 1), vmpt.Mean(-0.8))
    return vmpt.VMPTSolver(problem, metric=vmpt.LBFGS(vmpt.H1(eps / 4, l2=1 / eps)))


def cell_sizes(mesh):
    volumes = Function(FunctionSpace(mesh, "DG", 0)).interpolate(CellVolume(mesh))
    return volumes.dat.data_ro ** (1 / mesh.topological_dimension)


def at_cells(mesh, expression):
    return Function(FunctionSpace(mesh, "DG", 0)).interpolate(expression).dat.data_ro


@pytest.mark.parallel([1, 2])
def test_the_fine_zone_follows_the_interface_and_lets_go_behind_it():
    coarse = UnitSquareMesh(16, 16)
    stages = [vmpt.Stage(refine=2, adapt=True, margin=2, eps=0.015, centre=c) for c in (0.3, 0.7)]
    options, start = QUIET | {"tol": 1e-3}, -0.8
    result = vmpt.continuation(
        wandering_drop,
        coarse,
        [vmpt.Stage(eps=0.06, centre=0.3), *stages],
        start=start,
        options=options,
    )
    phi, mesh = result.control, result.control.function_space().mesh()
    relative = cell_sizes(mesh) / cell_sizes(coarse).max()
    x, y = SpatialCoordinate(mesh)
    assert np.all(relative[at_cells(mesh, abs(phi)) < 0.99] < 0.26)
    assert np.all(relative[at_cells(mesh, x + y) < 0.4] > 0.99)
    assert len(result.history) - result.iterations > 3, "no stage made a second mesh"
    assert assemble((1 + phi) * x * dx) / assemble((1 + phi) * dx) == pytest.approx(0.7, abs=0.01)
    assert mean(phi) == pytest.approx(-0.8, abs=1e-12)
    assert [
        assemble(Constant(1) * ds(side, domain=mesh)) for side in (1, 2, 3, 4)
    ] == pytest.approx([1] * 4)
    counts = COMM_WORLD.allgather(mesh.cell_set.size)
    assert max(counts) < 1.15 * min(counts)


@pytest.mark.parallel([1, 2])
def test_tetrahedra_with_the_users_own_indicator():
    def near_corner(phi):
        return lt(sum(SpatialCoordinate(phi.function_space().mesh())), 0.5)

    coarse = UnitCubeMesh(5, 5, 5)
    stages = [vmpt.Stage(refine=1, adapt=near_corner, margin=2, eps=0.15, centre=0.0, tol=1e-3)]
    phi = vmpt.continuation(wandering_drop, coarse, stages, start=-0.8, options=QUIET).control
    mesh = phi.function_space().mesh()
    relative, height = (
        cell_sizes(mesh) / cell_sizes(coarse).max(),
        at_cells(mesh, sum(SpatialCoordinate(mesh))),
    )
    assert np.all(relative[height < 0.5] < 0.51) and np.all(relative[height > 2.6] > 0.99)
    assert [assemble(Constant(1) * ds(side, domain=mesh)) for side in range(1, 7)] == pytest.approx(
        [1] * 6
    )
    counts = COMM_WORLD.allgather(mesh.cell_set.size)
    assert max(counts) < 1.15 * min(counts)


@pytest.mark.parametrize(
    "stop_in", [0, 1, pytest.param(2, marks=pytest.mark.parallel(2), id="2 on two ranks")]
)
def test_a_continuation_resumes_at_any_stage(folder, stop_in):
    def solve(gamma=0.5, callback=None, **options):
        stages = [vmpt.Stage(eps=0.16, gamma=gamma), vmpt.Stage(refine=1, eps=0.08)]
        stages.append(vmpt.Stage(refine=2, adapt=True, eps=0.04))
        options = QUIET | {"tol": 1e-2} | options
        return vmpt.continuation(
            build_cantilever, cantilever_mesh(4), stages, options=options, callback=callback
        )

    def stop(iteration):
        seen.append(iteration.stage)
        if seen.count(stop_in) == 2:
            raise StopIteration

    seen, path = [], folder / "run.h5"
    first = solve(callback=stop, checkpoint=path)
    assert first.reason is vmpt.Reason.CALLBACK and first.history[-1].stage == stop_in
    with pytest.raises(ValueError, match="its stages so far"):
        solve(gamma=0.4, checkpoint=path, resume=True)
    resumed, whole = solve(checkpoint=path, resume=True), solve()
    assert resumed.history[: len(first.history) - 1] == first.history[:-1]
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-4)


def test_bad_stages_are_explained():
    mesh = UnitSquareMesh(2, 2, quadrilateral=True)
    for build, stages, message in [
        (wandering_drop, [{"eps": 1}], "list such as"),
        (lambda mesh, start: 3, [vmpt.Stage()], "build returned a int"),
        (wandering_drop, [vmpt.Stage(refine=1, adapt=True, eps=1, centre=0)], "triangles or tetra"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            vmpt.continuation(build, mesh, stages)
    with pytest.raises(ValueError, match="Did you mean 'maxiter'"):
        vmpt.Stage(options={"maxit": 3})
