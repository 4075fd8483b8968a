"""`design.eigenvalues` against dense algebra, Taylor tests and known optima."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from problems import run, taping
from pyadjoint import maximize
from spectra import Springs, column, functionals

import firedrake_vmpt as vmpt
from firedrake_vmpt import design

GO_ON = {"error_on_nonconvergence": False}
QUIET = {"options": {"disp": False}, "full_output": True}
both = pytest.mark.parallel([1, 2])


def membrane(mesh, stiffness=None, density=None):
    space = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(space), TestFunction(space)
    a = (Constant(1) if stiffness is None else stiffness) * inner(grad(u), grad(v)) * dx
    m = (Constant(1) if density is None else density) * u * v * dx
    return a, m, DirichletBC(space, 7, "on_boundary")


def dense(a, m, bcs):
    free = np.setdiff1d(np.arange(bcs.function_space().dim()), bcs.nodes)
    stiffness, mass = (assemble(form).petscmat[:, :][np.ix_(free, free)] for form in (a, m))
    inverses = scipy.linalg.eigvalsh(mass, stiffness)[::-1]
    return 1 / inverses[inverses > 1e-12 * inverses[0]]


@both
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_every_copy_of_a_multiple_eigenvalue_is_found(count, unit):
    """The crossed mesh has all symmetries of the square, so λ₂ = λ₃."""
    meshes = [UnitSquareMesh(5, 5, diagonal="crossed", comm=c) for c in (COMM_WORLD, COMM_SELF)]
    a, m, bcs = membrane(meshes[0], Constant(unit))
    found = design.eigenvalues(a, m, bcs, count)
    assert found == pytest.approx(unit * dense(*membrane(meshes[1]))[:count], rel=1e-10, abs=0)
    for value, mode in zip(found, found.modes, strict=True):
        assert assemble(m(mode, mode)) == pytest.approx(1)
        assert assemble(a(mode, mode)) == pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize("cells", [2, 3, 5, 30])
def test_a_mass_may_be_indefinite_or_singular_and_a_mesh_tiny(cells):
    mesh = UnitIntervalMesh(cells)
    (x,), space = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 0)
    for density in (1 + x, x - 0.3, conditional(x < 1 / cells, 1, 0)):
        forms = membrane(mesh, density=Function(space).interpolate(density))
        expected = dense(*forms)[:2]
        assert design.eigenvalues(*forms, len(expected)) == pytest.approx(expected, rel=1e-9)


@both
@pytest.mark.parametrize("kind", ["filtered", "number", "buckling", "shape"])
def test_the_derivatives_pass_taylor_tests(kind):
    mesh = RectangleMesh(5, 4, 1.3, 1)
    x, y = SpatialCoordinate(mesh)
    scalars, vectors = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 1)
    start = Function(scalars).interpolate(0.5 + 0.2 * x * y)
    step = Function(scalars).interpolate(sin(3 * x + y))
    if kind == "shape":
        start, step = Function(vectors), Function(vectors).interpolate(as_vector([x * y, x * x]))
    if kind == "number":
        start, step = (Function(FunctionSpace(mesh, "R", 0), val=value) for value in (0.5, 1.0))
    with taping():
        control = Control(start)
        if kind == "shape":
            mesh.coordinates.assign(mesh.coordinates + start)
            forms = membrane(mesh)
        elif kind == "buckling":
            u, p, w = Function(vectors), TrialFunction(vectors), TestFunction(vectors)
            a, bcs = start * inner(design.plane_stress(p), grad(w)) * dx, DirichletBC(vectors, 0, 1)
            solve(a == -w[0] * ds(2), u, bcs)
            forms = a, -start * inner(grad(p) * design.plane_stress(u), grad(w)) * dx, bcs
        else:
            rho = design.helmholtz_filter(start, 0.5) if kind == "filtered" else start
            forms = membrane(mesh, design.simp(rho), 1 + x * rho)
        values = design.eigenvalues(*forms, count=2)
        rf = ReducedFunctional(values[0] + values[1] ** 0.5, control)
    slope = rf.tlm(step)
    for each in (rf, vmpt.CachedReducedFunctional(rf)):
        assert taylor_test(each, start, step) > 1.95
    assert taylor_test(rf, start, step, dJdm=slope) > 1.95


@pytest.mark.self_checked
@pytest.mark.parametrize("sign", [1, -1])
def test_kreins_string(sign):
    """Half of it is twice as heavy. tan(k₁/4)·tan(k₂/4) = k_outer/k_inner, with k = √(λρ)."""
    mesh = UnitIntervalMesh(64)
    rho = Function(FunctionSpace(mesh, "DG", 0)).assign(1.5)
    with taping():
        (least,) = design.eigenvalues(*membrane(mesh, density=rho))
        rf = ReducedFunctional(sign * least, Control(rho))
    result = run(rf, bounds=(1, 2), constraints=vmpt.Mean(1.5))
    root = scipy.optimize.brentq(
        lambda k: np.tan(k / 4) * np.tan(2**0.5 * k / 4) - 2 ** (-sign / 2), 1, 4
    )
    assert result.value(least) == pytest.approx(root**2, rel=1e-3)
    assert isinstance(result.metric.base, vmpt.Density)


def test_the_hinged_column():
    (least,), _, _ = column(40, is_clamped=False, count=1)
    _, result = maximize(least, "VMPT", bounds=(1e-3, None), constraints=vmpt.Mean(1), **QUIET)
    assert result.objective == pytest.approx(4 * np.pi**2 / 3, rel=1e-3)


@both
@pytest.mark.parametrize("way", ["first", "maximum", "limits"])
def test_the_clamped_column_has_a_double_eigenvalue(way):
    loads, negatives, volume = column(40, is_clamped=True)
    if way == "limits":
        limits = [vmpt.Limit(load, at_least=52.356) for load in loads]
        result = run(volume, bounds=(1e-3, None), constraints=limits)
        assert sum(result.multipliers) == pytest.approx(-1 / (2 * 52.356), rel=1e-3)
    else:
        rf = negatives[0] if way == "first" else vmpt.Maximum(negatives)
        result = run(rf, bounds=(1e-3, None), constraints=vmpt.Mean(1))
    first, second = (result.value(load.functional) for load in loads)
    assert result.reason is vmpt.Reason.CONVERGED and second == pytest.approx(first, rel=1e-6)
    assert first / result.value(volume.functional) ** 2 == pytest.approx(52.356, rel=1e-3)


@pytest.mark.parametrize("way", ["objective", "limit", "risk", "own tape"])
@pytest.mark.parametrize("seed", range(3))
def test_coupled_modes_agree_with_a_semidefinite_programme(seed, way):
    """Only the least eigenvalue is asked for, and two or three meet at the optimum."""
    problem = Springs(seed)
    best, multiplicity = problem.optimum()
    assert multiplicity > 1
    assert problem.solved(way)[0] == pytest.approx(best, rel=1e-5)


def test_a_kink_without_its_model_is_no_success():
    problem = Springs(0)
    limit = vmpt.Pointwise(problem.least.functional, at_least=problem.optimum()[0])
    result = run(problem.cost, GO_ON | {"maxiter": 150}, bounds=(0, 3), constraints=limit)
    assert not result.converged


@pytest.mark.parametrize("way", ["plain", "pointwise", "hook", "form"])
def test_a_modelled_use_of_an_eigenvalue_does_not_excuse_a_hidden_one(way):
    """The eigenvalues are 1 ± t/2. j has the least at its kink, and a slack limit reads it too."""
    mesh = UnitIntervalMesh(1)
    t = Function(FunctionSpace(mesh, "DG", 0)).assign(0.3)
    space = VectorFunctionSpace(mesh, "DG", 0, dim=2)
    u, v = TrialFunction(space), TestFunction(space)
    a = (inner(u, v) + Constant(0.5) * t * (u[0] * v[0] - u[1] * v[1])) * dx
    with taping():
        (least,) = design.eigenvalues(a, inner(u, v) * dx)
        rf = ReducedFunctional(-least, Control(t))
        limited = least
        if way == "form":
            limited = assemble(Function(FunctionSpace(mesh, "R", 0)).assign(least) * dx)
        hooks = {"eval_cb_post": lambda *_: None} if way == "hook" else {}
        limit = vmpt.Limit(ReducedFunctional(limited, Control(t), **hooks), at_least=0.1)
    if way == "pointwise":
        limit = vmpt.Pointwise(least, at_least=0.1)
    result = run(rf, GO_ON, bounds=(-1, 1), constraints=limit)
    assert result.objective == pytest.approx(-1)
    assert result.reason is (vmpt.Reason.CONVERGED if way == "plain" else vmpt.Reason.STALLED)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_double_eigenvalue_that_could_be_parted_is_no_minimum(sign):
    """The eigenvalues are 1 ± t/2, so the least is largest at the start t = 0."""
    mesh = UnitIntervalMesh(1)
    t, space = Function(FunctionSpace(mesh, "DG", 0)), VectorFunctionSpace(mesh, "DG", 0, dim=2)
    u, v = TrialFunction(space), TestFunction(space)
    a = (inner(u, v) + Constant(sign / 2) * t * (u[0] * v[0] - u[1] * v[1])) * dx
    with taping():
        rf = ReducedFunctional(design.eigenvalues(a, inner(u, v) * dx)[0], Control(t))
    result = run(rf, GO_ON, bounds=(0, 1))
    assert result.reason is vmpt.Reason.STALLED or result.objective == pytest.approx(0.5)


def test_a_failed_eigensolve_is_a_failed_trial():
    """(λ - 1)² with λ ≈ π²k. The first step makes k negative."""
    mesh = UnitIntervalMesh(8)
    k, tried = Function(FunctionSpace(mesh, "R", 0), val=1.0), []
    with taping():
        (least,) = design.eigenvalues(*membrane(mesh, k))
        rf = ReducedFunctional(
            (least - 1) ** 2, Control(k), eval_cb_pre=lambda k: tried.append(float(k))
        )
    result = run(rf, {"lambda_initial": 1.0}, metric=vmpt.LBFGS(vmpt.L2()))
    assert min(tried) < 0 and result.value(least) == pytest.approx(1, rel=1e-5)


def test_a_constant_that_a_callback_changes_is_seen():
    mesh, stiffness = UnitIntervalMesh(8), Constant(1.0)
    rho = Function(FunctionSpace(mesh, "DG", 0)).assign(1.0)
    with taping():
        (least,) = design.eigenvalues(*membrane(mesh, stiffness, rho))
        rf = ReducedFunctional((least - 5) ** 2 + assemble((rho - 2) ** 2 * dx), Control(rho))
    result = run(rf, callback=lambda _: stiffness.assign(2.0))
    assert result.value(least) == pytest.approx(
        dense(*membrane(mesh, stiffness, result.control))[0]
    )


def test_the_mass_keeps_modes_out_of_the_void():
    mesh = UnitIntervalMesh(40)
    (x,) = SpatialCoordinate(mesh)
    rho = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.5, 1, 1e-3))
    plain, ours = (
        design.eigenvalues(*membrane(mesh, design.simp(rho), m))[0] for m in (rho, design.mass(rho))
    )
    assert plain < 1e-3 and ours == pytest.approx(np.pi**2, rel=1e-3)


def test_bad_arguments_are_named():
    a, m, bcs = membrane(UnitIntervalMesh(8))
    v, u = a.arguments()
    rho = Function(bcs.function_space()).assign(1.0)
    with taping():
        (mode,) = design.eigenvalues(a, rho * u * v * dx, bcs).modes
        (of_mode,) = functionals([assemble(mode * dx)], Control(rho))
    for task, cause in [
        (lambda: design.eigenvalues(a, v * dx), "two forms in a trial and a test"),
        (lambda: design.eigenvalues(a, m, bcs, 0), "integer ≥ 1"),
        (lambda: design.eigenvalues(a + u.dx(0) * v * dx, m, bcs), "symmetric"),
        (lambda: design.eigenvalues(a, m), "not positive definite"),
        (lambda: design.eigenvalues(a, -m, bcs), "Check m and count"),
        (lambda: design.eigenvalues(a, m, bcs, 8), "Check m and count"),
        (of_mode.derivative, "modes of eigenvalues have no derivative"),
    ]:
        with pytest.raises(
            (TypeError, ValueError, ConvergenceError, NotImplementedError), match=cause
        ):
            task()


def test_without_slepc_the_package_imports_and_says_how_to_get_it():
    script = (
        "import sys; sys.modules['slepc4py'] = None\n"
        "from firedrake_vmpt import design\n"
        "design.eigenvalues(None, None)"
    )
    outside = {key: value for key, value in os.environ.items() if not key.startswith("PMI")}
    done = subprocess.run([sys.executable, "-c", script], env=outside, capture_output=True)
    assert b"ImportError: eigenvalues needs SLEPc. Use ./run" in done.stderr
