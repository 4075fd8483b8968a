"""The cache gives a solver's options and arguments the meaning that Firedrake gives them."""

import petsctools
import pytest
from firedrake import *
from firedrake.adjoint import *
from firedrake.petsc import PETSc
from plate import DIRECT, SHORT, Plate
from problems import run, taping

import firedrake_vmpt as vmpt

pytestmark = pytest.mark.self_checked

TIGHT = {"snes_rtol": 1e-12, "snes_max_it": 500}
COARSE = {"quadrature_degree": 1}


def assert_cached_and_right(model):
    plate = Plate()
    cached = vmpt.CachedReducedFunctional(plate.record(model))
    cached(plate.field(0.4))
    plate.assert_right(cached, model, orders=2)
    assert "sped up: solve" in cached.report() and "Solve" not in cached.report()


def stepping(is_object=False, options=None, **keywords):
    def model(s, m):
        u = Function(s.V)
        if is_object:
            s.linear(s.step(m, s.p), m * s.v * dx, u, s.side(), options, **keywords).solve()
        else:
            equation = s.step(m, s.p) == m * s.v * dx
            solve(equation, u, s.side(), solver_parameters=options, **keywords)
        return u

    return model


@pytest.mark.parametrize("is_affine", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"snes_linesearch_type": "nleqerr"},
        {"snes_linesearch_type": "bisection"},
        {"snes_type": "newtontr"},
        {"snes_lag_jacobian": 2, "snes_force_iteration": None},
        {"snes_ksp_ew": True, "ksp_type": "gmres", "ksp_reuse_preconditioner": False},
    ],
    ids=str,
)
def test_newton_with_any_option_that_keeps_nothing(options, is_affine):
    def model(s, m):
        u = Function(s.V)
        residual = s.heat(m, u) + m * ((u if is_affine else u**3) - 1) * s.v * dx
        solve(residual == 0, u, s.side(), solver_parameters=TIGHT | options)
        return u

    assert_cached_and_right(model)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "none", "pc_type": "lu"},
        {"ksp": {"type": "cg", "rtol": "1e-13"}, "pc": {"type": "sor"}},
        {"ksp_type": "preonly", "pc_type": "jacobi", "ksp_rtol": 1e-13, "KSP_TYPE": "gmres"},
        {"ksp_type": "preonly", "pc_type": "svd"},
        DIRECT | {"ksp_diagonal_scale": None, "ksp_diagonal_scale_fix": None},
    ],
    ids=str,
)
def test_linear_options_in_any_spelling(options):
    assert_cached_and_right(stepping(options=options))


@pytest.mark.parametrize("prefix", ["", "state", "state_"])
def test_typed_options_under_any_prefix(prefix):
    typed, plate = PETSc.Options("state_" if prefix else None), Plate()
    model = stepping(options_prefix=prefix)
    exact = plate.j(model, plate.field(0.8))
    typed["pc_type"] = "jacobi"
    try:
        cached = vmpt.CachedReducedFunctional(plate.record(model))
        one_sweep = plate.j(model, plate.field(0.8))
        assert cached(plate.field(0.8)) == pytest.approx(one_sweep) != exact
        assert "sped up: solve" in cached.report()
    finally:
        del typed["pc_type"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_object", [False, True])
def test_a_quadrature_that_is_given_to_the_form_compiler(is_object):
    model = stepping(is_object, form_compiler_parameters=dict(COARSE))
    assert_cached_and_right(model)
    assert run(Plate().record(model), SHORT, bounds=(0.5, 3)).tape.cached


def test_a_quadrature_that_is_given_to_assemble():
    plate = Plate()
    j = lambda m: assemble(m**4 * dx, form_compiler_parameters=COARSE)
    m = plate.field(0)
    with taping():
        cached = vmpt.CachedReducedFunctional(ReducedFunctional(j(m), Control(m)))
    assert cached(plate.field(2)) == pytest.approx(j(plate.field(2)), rel=1e-12)


@pytest.mark.parametrize("names", [["transpose_nullspace"], ["nullspace", "near_nullspace"]])
def test_each_null_space(names):
    def model(s, m):
        u, constants = Function(s.V), VectorSpaceBasis(constant=True, comm=s.mesh.comm)
        load = m * s.v * dx if "transpose_nullspace" in names else m * s.v.dx(0) * dx
        options = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12}
        spaces = dict.fromkeys(names, constants)
        solve(s.heat(m, s.p) == load, u, solver_parameters=options, **spaces)
        return u

    assert_cached_and_right(model)


class Scaling(PCBase):
    """Multiplies by a number that stands in a list among its options."""

    def initialize(self, pc):
        (self.factor,) = petsctools.Options(pc.getOptionsPrefix())["factors"]

    def update(self, pc):
        pass

    def apply(self, pc, right, left):
        left.array[:] = self.factor * right.array_r

    applyTranspose = apply


@pytest.mark.parametrize("is_object", [False, True])
@pytest.mark.parametrize("is_cached", [True, False])
def test_a_python_object_among_the_options(is_object, is_cached):
    options = {"ksp_type": "cg", "ksp_rtol": 1e-13, "pc_type": "python", "factors": [2.0]}
    model, plate = stepping(is_object, options | {"pc_python_type": f"{__name__}.Scaling"}), Plate()
    rf = plate.record(model)
    report = run(rf, SHORT | {"cache": is_cached}, bounds=(0.5, 3)).tape
    assert bool(report.cached) == is_cached and not report.notes
    plate.assert_right(rf, model, orders=2)


def test_a_matrix_free_split_with_multigrid_follows_the_control():
    space = FunctionSpace(MeshHierarchy(UnitSquareMesh(2, 2), 1)[-1], "CG", 1)
    x, y = SpatialCoordinate(space.mesh())
    split = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
    split["assembled"] = {"pc_type": "mg", "mg_levels_pc_type": "jacobi"}
    options = {"mat_type": "matfree", "ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_max_it": 14}
    options |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive", "fieldsplit": split}

    def model(m):
        u, p, v = (kind(space * space) for kind in (Function, TrialFunction, TestFunction))
        a = m * (inner(grad(p), grad(v)) + inner(p, v)) * dx
        solve(a == x * (v[0] + v[1]) * dx, u, solver_parameters=options)
        return assemble(inner(u, u) * dx)

    m = Function(space).assign(1)
    with taping():
        rf = ReducedFunctional(model(m), Control(m))
    cached = vmpt.CachedReducedFunctional(rf)
    for size in (1.1, 1e3):
        point = Function(space).interpolate(Constant(size) * (1 + y))
        assert cached(point) == pytest.approx(model(point), rel=1e-6)
    assert "sped up: solve" in cached.report()
