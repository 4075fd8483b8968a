"""Designs that mirror or repeat themselves, on meshes that do not."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from optimality import gathered, mean
from problems import run, taping

import firedrake_vmpt as vmpt
from firedrake_vmpt.design import helmholtz_filter, simp


def mirror(x):
    return as_vector([1 - x[0], x[1]])


def turn(x, angle=2 * np.pi / 3):
    return as_vector([cos(angle) * x[0] - sin(angle) * x[1], sin(angle) * x[0] + cos(angle) * x[1]])


def image(function, mapping):
    """Return x ↦ function(mapping(x)), by Firedrake's interpolation between meshes."""
    mesh, element = function.function_space().mesh(), function.ufl_element()
    moved = Mesh(Function(mesh.coordinates).interpolate(mapping(mesh.coordinates)))
    values = assemble(interpolate(function, FunctionSpace(moved, element)))
    return Function(function.function_space(), val=values.dat.data_ro_with_halos)


def jittered(n):
    x, y = SpatialCoordinate(mesh := UnitSquareMesh(n, n))
    inside = conditional(gt(x * (1 - x) * y * (1 - y), 1e-9), 0.25 / n, 0)
    mesh.coordinates.interpolate(
        as_vector([x + inside * sin(71 * x * y), y + inside * cos(53 * x)])
    )
    return mesh


def nearest_to(target, space):
    m = Function(space)
    with taping():
        return ReducedFunctional(assemble(inner(m - target, m - target) * dx(degree=4)), Control(m))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("is_matching", "degree"), [(True, 1), (False, 1), (True, 0)])
def test_a_heat_sink_matches_its_mirror_image_at_every_iterate(is_matching, degree):
    mesh = UnitSquareMesh(16, 16) if is_matching else jittered(16)
    rho, space = (
        Function(FunctionSpace(mesh, "DG" if degree == 0 else "CG", degree)),
        FunctionSpace(mesh, "CG", 1),
    )
    u, v, x = Function(space), TestFunction(space), SpatialCoordinate(mesh)
    sink = conditional(lt(abs(x[0] - 0.5), 0.13), 1e3, 0) * TrialFunction(space) * v * ds(3)
    with taping():
        conductivity = simp(filtered := helmholtz_filter(rho, 0.2), void=1e-3)
        solve(conductivity * inner(grad(TrialFunction(space)), grad(v)) * dx + sink == v * dx, u)
        rf = ReducedFunctional(assemble(u * dx), Control(rho))
    seen, limits = [], [vmpt.Mean(0.3), vmpt.Symmetric(mirror)]
    keywords = {
        "bounds": (0, 1),
        "constraints": limits,
        "callback": lambda it: seen.append(it.control),
    }
    result = run(rf, {"rtol": 1e-2}, **keywords)
    assert result.objective < result.history[0].objective / 2
    assert mean(result.control) == pytest.approx(0.3, abs=1e-12)
    if is_matching and degree == 1:
        assert max(errornorm(design, image(design, mirror)) for design in seen[::5]) < 1e-13
    else:
        design = result.value(filtered)
        lost = errornorm(design, image(image(design, mirror), mirror)) + 0.02 * norm(design)
        assert errornorm(design, image(design, mirror)) < 2 * lost


@pytest.mark.parametrize(
    ("make_mesh", "mappings", "target", "expected", "error"),
    [
        (
            lambda: UnitSquareMesh(8, 8),
            [mirror, lambda x: [x[1], x[0]]],
            lambda x, y: x * x,
            lambda x, y: (x * x + (1 - x) ** 2 + y * y + (1 - y) ** 2) / 4,
            5e-3,
        ),
        (
            lambda: RectangleMesh(12, 3, 3, 1, quadrilateral=True),
            [lambda x: as_vector([x[0] + 1, x[1]])],
            lambda x, y: x * y * sin(pi * x) ** 2,
            lambda x, y: (
                (x - conditional(x > 2, 2, conditional(x > 1, 1, 0)) + 1) * y * sin(pi * x) ** 2
            ),
            0.15,
        ),
        (
            lambda: UnitDiskMesh(3),
            [turn],
            lambda x, y: x + x * x,
            lambda x, y: (x * x + y * y) / 2,
            0.1,
        ),
    ],
    ids=["a square's group", "a shift", "a third of a turn"],
)
def test_the_nearest_symmetric_field_is_the_mean_over_the_orbit(
    make_mesh, mappings, target, expected, error
):
    x = SpatialCoordinate(mesh := make_mesh())
    rf = nearest_to(target(*x), FunctionSpace(mesh, "CG", 1))
    result = run(rf, constraints=[vmpt.Symmetric(mapping) for mapping in mappings])
    assert assemble((result.control - expected(*x)) ** 2 * dx(degree=4)) ** 0.5 < error


@pytest.mark.parallel([1, 3])
def test_fixed_phases_are_mirrored_on_the_simplex():
    x, y = SpatialCoordinate(mesh := UnitSquareMesh(4, 4))
    rf = nearest_to(as_vector([x, y, 0.3]), VectorFunctionSpace(mesh, "CG", 1, dim=3))
    limits = [
        vmpt.Simplex(),
        vmpt.Fixed([0, 0, 1], 1),
        vmpt.Symmetric(mirror),
        vmpt.Mean([0.2, None, None]),
    ]
    phases = run(rf, constraints=limits).control
    assert assemble(phases[2] * ds(2)) == pytest.approx(1) and mean(phases)[0] == pytest.approx(0.2)
    assert np.abs(gathered(phases).sum(axis=1) - 1).max() < 1e-14
    assert errornorm(phases, image(phases, mirror)) < 1e-13


def test_bad_arguments_are_named():
    x = SpatialCoordinate(mesh := UnitSquareMesh(4, 4))
    rf = nearest_to(x[0], FunctionSpace(mesh, "CG", 1))
    for make, cause in [
        (lambda: vmpt.Symmetric(mirror(x)), "takes a function"),
        (lambda: vmpt.Symmetric(lambda x: 1 - x[0]), "with 2 coordinates"),
        (lambda: vmpt.Symmetric(lambda x: as_vector([-1 - x[0], x[1]])), "carries no node"),
        (lambda: [vmpt.Symmetric(mirror), vmpt.Fixed(0, 1), vmpt.Fixed(1, 2)], "under Symmetric"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            run(rf, constraints=make())
