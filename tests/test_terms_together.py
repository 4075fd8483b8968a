"""Terms beside a moving mesh, scales, limits and checkpoints."""

import numpy as np
import pytest
import random_terms
from firedrake import *
from firedrake.adjoint import *
from problems import run, taping
from simple_problems import GO_ON, Square, of_numbers

import firedrake_vmpt as vmpt


class Strip:
    """A unit square with a field f, whose points move from x to x + a·x², for a control a."""

    def __init__(self, density, element=("DG", 0), start=1.0):
        self.mesh = mesh = UnitSquareMesh(4, 2)
        vectors = mesh.coordinates.function_space()
        pattern = Function(vectors).interpolate(as_vector([SpatialCoordinate(mesh)[0] ** 2, 0]))
        a = Function(FunctionSpace(mesh, "R", 0), val=start)
        f = Function(FunctionSpace(mesh, *element))
        with taping():
            controls = [Control(a), Control(f)]
            mesh.coordinates.assign(mesh.coordinates + Function(vectors).interpolate(a * pattern))
            self.rf = ReducedFunctional(
                assemble(density(f, SpatialCoordinate(mesh)[0]) * dx), controls
            )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("element", "held"), [(("DG", 0), None), (("CG", 2), 1.5)])
def test_l1_has_the_volumes_and_the_shape_derivative_of_the_moved_mesh(element, held):
    """f = 1.5 costs 1.75 for each unit of length, so the strip ends where 4x - 8 = -1.75."""
    strip = Strip(lambda f, x: (f - 2) ** 2 + 4 * x - 8, element)
    result = run(strip.rf, bounds=[[0.0, held], [2.0, held]], nonsmooth=vmpt.L1(1.0, control=1))
    length = 6.25 / 4
    assert float(result.control[0]) == pytest.approx(length - 1, abs=1e-4)
    assert result.objective == pytest.approx(-2 * length**2, rel=1e-7)


@pytest.mark.parallel([1, 2])
def test_a_mean_has_the_volumes_and_the_shape_derivative_of_the_moved_mesh():
    """The same constraint on the tape gives the same optimum and the same multiplier."""
    results = []
    for is_taped in (False, True):
        strip = Strip(lambda f, x: (f - x) ** 2 + 4 * x - 8)
        limit = vmpt.Mean(0.25, control=1)
        if is_taped:
            continue_annotation()
            f = strip.rf.controls[1].control
            mean = assemble(f * dx) / assemble(Constant(1) * dx(strip.mesh))
            pause_annotation()
            limit = vmpt.Limit(ReducedFunctional(mean, strip.rf.controls), 0.25)
        result = run(strip.rf, bounds=[[0.0, None], [2.0, None]], constraints=limit)
        results.append([result.objective, float(result.control[0]), result.multipliers[0]])
    assert 0.1 < results[0][1] < 1.9
    assert results[0] == pytest.approx(results[1], rel=1e-4)


def scaled(rf, scale):
    return ReducedFunctional(rf.functional, rf.controls, scale=scale)


@pytest.mark.parametrize("order", [1, -1])
def test_a_maximum_takes_each_functional_with_its_scale(order):
    """max(4m², (m - 3)²) + |m| is 5 at m = 1."""
    near, far = of_numbers(lambda m: (-m * m, (m - 3) ** 2), 0.0)
    result = run(vmpt.Maximum([scaled(near, -4.0), far][::order]), nonsmooth=vmpt.L1(1.0))
    assert (result.objective, *result.values) == pytest.approx((5, 4, 4), rel=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_a_maximum_inside_another_keeps_its_scale(order):
    near, far = of_numbers(lambda m: (m * m, (m - 3) ** 2), 0.0)
    inner = vmpt.Maximum([near])
    inner.scale = 4.0
    assert run(vmpt.Maximum([inner, far][::order])).objective == pytest.approx(4, rel=1e-6)
    inner.scale = -1.0
    with pytest.raises(ValueError, match="needs a scale > 0"):
        vmpt.Maximum([inner, far])


@pytest.mark.parametrize(
    ("limit", "scale", "optimum", "multiplier"),
    [
        ({"at_most": 1}, 1, [1, 1], 3),
        ({"at_least": -1}, -1, [1, 1], -3),
        ({"at_least": 16}, 1, [2, 4], -0.25),
        ({"value": 6.25}, 1, [2, 2.5], 0.2),
    ],
)
def test_a_maximum_inside_a_limit(limit, scale, optimum, multiplier):
    rf, *squares = of_numbers(lambda s, t: ((s - 2) ** 2 + (t - 3) ** 2, s * s, t * t), 0.1, 0.2)
    largest = vmpt.Maximum(squares)
    largest.scale = scale
    result = run(rf, constraints=vmpt.Limit(largest, **limit))
    assert result.control == pytest.approx(optimum, abs=1e-5)
    assert result.multipliers[0] == pytest.approx(multiplier, rel=1e-4)


def with_terms(changed):
    """A problem with every term, of which one is another. j stays the same."""
    s = Square()
    m = Function(s.V)
    shift = lambda name: Constant(0.5 * (changed == name))
    weight = lambda name: Function(s.V).interpolate(1 - s.x if changed == name else s.x)
    limit, price = weight("limit"), weight("weight")
    mirrors = [lambda x: as_vector([x[0], 1 - x[1]]), lambda x: as_vector([1 - x[0], x[1]])]
    with taping():
        control = Control(m)
        cases = [assemble(((m - 2) ** 2 - low) * dx) for low in (Constant(0), 9 + shift("case"))]
        u = Function(s.V).interpolate(m + shift("quantity"))
    constraints = [vmpt.Pointwise(u, at_most=1 + limit)]
    constraints.append(vmpt.Symmetric(mirrors[changed == "mirror"]))
    rf = vmpt.Maximum([ReducedFunctional(case, control) for case in cases])
    return rf, {"constraints": constraints, "nonsmooth": vmpt.L1(price)}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("changed", ["quantity", "limit", "weight", "case", "mirror"])
def test_a_checkpoint_is_refused_if_any_term_is_another(changed, folder):
    options = GO_ON | {"checkpoint": folder / "run.h5", "resume": True, "maxiter": 0}
    for _ in range(2):
        rf, keywords = with_terms(None)
        run(rf, options, **keywords)
    saved = (folder / "run.h5").read_bytes()
    rf, keywords = with_terms(changed)
    with pytest.raises(ValueError, match="from another problem"):
        run(rf, options, **keywords)
    assert (folder / "run.h5").read_bytes() == saved


@pytest.mark.parametrize("seed", [*range(24), 355, 515, 568, 1034, 1046, 1694])
def test_a_random_problem_with_terms_is_solved(seed):
    outcome = random_terms.trial(seed)
    assert not outcome.faulty, str(outcome)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("seed", range(6))
def test_a_random_problem_with_terms_on_two_ranks(seed):
    outcome = random_terms.trial(seed)
    assert not outcome.faulty, str(outcome)


def test_the_dense_check_refuses_the_stationary_start_of_a_concave_problem():
    cases = (random_terms.draw(seed) for seed in range(200))
    plain = [c for c in cases if not (c.is_convex or c.prices or c.misfits or c.base.variables[1:])]
    programmes = [random_terms.Programme(c) for c in plain if c.base.variables[0].kind == "DG0"]
    assert programmes and all(p.local_error(np.zeros(len(p.linear))) == np.inf for p in programmes)
