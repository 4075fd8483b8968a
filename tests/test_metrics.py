"""Metrics: their formulas, their independence of the mesh, and the automatic choice."""

import numpy as np
import pytest
from dense_metrics import dense, dense_metric
from firedrake import *
from firedrake.adjoint import *
from optimality import gathered, projected_gradient
from problems import *

import firedrake_vmpt as vmpt
from firedrake_vmpt.tape.curvature import StateCurvature


def test_lbfgs_is_the_papers_recursion():
    beam, rng = cantilever(2), np.random.default_rng(1)
    p, y = TrialFunction(beam.phi.function_space()), TestFunction(beam.phi.function_space())
    expected = base = dense((inner(grad(p), grad(y)) + p * y) * dx)
    pairs = []
    for factor in (0.5, 1.0, 2.0):
        step = rng.normal(size=len(base))
        change, image = factor * base @ step + 0.05 * rng.normal(size=len(base)), expected @ step
        expected = expected - np.outer(image, image) / (image @ step)
        expected += np.outer(change, change) / (change @ step)
        pairs.append((step, change))
    found = dense_metric(beam.rf, vmpt.LBFGS(vmpt.H1(1, l2=1)), beam.limits, pairs)
    assert np.abs(found - expected).max() < 1e-12


def test_h1_on_a_box_of_tetrahedra_keeps_only_its_seven_point_stencil():
    n = 7
    space = FunctionSpace(UnitCubeMesh(n, n, n), "CG", 1)
    limits = {"constraints": DirichletBC(space, 0, "on_boundary")}
    found = dense_metric(nearest(Constant(0), space), vmpt.H1(), limits)
    whole = dense(inner(grad(TrialFunction(space)), grad(TestFunction(space))) * dx)
    assert np.abs(found - whole).max() < 1e-15
    assert np.count_nonzero(found) == (n + 1) ** 3 + 6 * n * (n + 1) ** 2


def papers_term(phi, u, moduli, bc):
    """2·BᵀA⁻¹B, with the stiffness written out as the paper's double sum."""
    shares = [phi[i] for i in range(len(phi))] if phi.ufl_shape else [(1 + phi) / 2, (1 - phi) / 2]
    phases = range(len(shares))
    stiffness = sum(moduli[max(i, k)] * shares[i] * shares[k] for i in phases for k in phases)
    v, free = TestFunction(u.function_space()), Function(u.function_space()).assign(1)
    bc.zero(free)
    free = free.dat.data_ro.ravel() > 0
    a = dense(elasticity(stiffness, TrialFunction(u.function_space()), v))[np.ix_(free, free)]
    b = dense(derivative(elasticity(stiffness, u, v), phi))[free]
    return 2 * b.T @ np.linalg.solve(a, b)


@pytest.mark.parametrize("means", [None, [0.5, 0.5], [0.3, 0.2, 0.5]])
def test_second_order_is_the_papers_formula(means):
    mesh = cantilever_mesh(4)
    wave = sin(3 * SpatialCoordinate(mesh)[0]) / 10
    start = wave if means is None else as_vector([means[0] + wave, *means[1:-1], means[-1] - wave])
    beam = cantilever(mesh=mesh, means=means, start=start)
    moduli = [5000.0, 2500.0, 10.0] if means and len(means) == 3 else [5000.0, 10.0]
    expected = papers_term(beam.phi, beam.u, moduli, DirichletBC(beam.u.function_space(), 0, 1))
    found = dense_metric(beam.rf, vmpt.SecondOrder(beam.base), beam.limits)
    found -= dense_metric(beam.rf, beam.base, beam.limits)
    if means:  # Only directions that keep the nodal sums matter.
        along = np.kron(np.eye(len(found) // len(means)), np.eye(len(means)) - 1 / len(means))
        found, expected = along @ found @ along, along @ expected @ along
    assert np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()


def test_second_order_adds_load_cases_and_passes_through_a_filter():
    mesh = cantilever_mesh(4)
    scalars, vectors = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 1)
    design = Function(scalars).interpolate(sin(3 * SpatialCoordinate(mesh)[0]) / 2)
    phi, p, y, v = (
        Function(scalars),
        TrialFunction(scalars),
        TestFunction(scalars),
        TestFunction(vectors),
    )
    smoothing, bc = (0.01 * inner(grad(p), grad(y)) + p * y) * dx, DirichletBC(vectors, 0, 1)
    states, j = [Function(vectors), Function(vectors)], 0
    with taping():
        solve(smoothing == design * y * dx, phi)
        a = elasticity(interpolate_materials(phi, [5000.0, 10.0]), TrialFunction(vectors), v)
        for axis, weight in enumerate((1.0, 3.0)):
            solve(a == v[axis] * ds(2), states[axis], bc)
            j += weight * assemble(states[axis][axis] * ds(2))
        rf = ReducedFunctional(j, Control(design))
    chain = np.linalg.solve(dense(smoothing), dense(p * y * dx))
    terms = [papers_term(phi, u, [5000.0, 10.0], bc) for u in states]
    expected = chain.T @ (terms[0] + 3 * terms[1]) @ chain + 1e-6 * dense(p * y * dx)
    found = dense_metric(rf, vmpt.SecondOrder(vmpt.L2(1e-6)), {"constraints": []})
    assert np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()
    options = {"maxiter": 3, "error_on_nonconvergence": False}
    result = run(rf, options, metric=vmpt.SecondOrder(vmpt.L2(1e-6)), bounds=(-1, 1))
    assert result.objective < float(j) / 2


@pytest.mark.parametrize(
    "wrap",
    [
        pytest.param(vmpt.SecondOrder, marks=pytest.mark.parallel(2)),
        lambda b: vmpt.LBFGS(vmpt.SecondOrder(b)),
    ],
)
def test_second_order_metrics_reach_the_cantilevers_optimum(wrap):
    beam = cantilever(16)
    result = run(beam.rf, metric=wrap(beam.base), tol=1e-5, **beam.limits)
    assert result.objective == pytest.approx(CANTILEVER_OPTIMA[16], abs=1e-5)


def test_second_order_pays_for_a_small_gamma(monkeypatch):
    products, product = [], StateCurvature.product
    monkeypatch.setattr(StateCurvature, "product", lambda *a: products.append(1) or product(*a))
    mesh = cantilever_mesh(32)
    start = Function(FunctionSpace(mesh, "CG", 1))
    start.dat.data[:] = np.random.default_rng(0).uniform(-0.3, 0.3, start.dat.data.shape)
    beam = cantilever(mesh=mesh, gamma=0.002, start=start)
    result = run(beam.rf, metric=vmpt.SecondOrder(beam.base), tol=1e-4, **beam.limits)
    # H1 takes 260 to 340 iterations. Preconditioned by H1 alone, the products number 6000.
    assert result.iterations <= 85 and len(products) <= 2000
    assert max(record.scaling for record in result.history[1:]) > 3


def test_newton_survives_negative_curvature():
    m = Function(FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)).assign(0.1)
    with taping():
        rf = ReducedFunctional(assemble((m**2 - 1) ** 2 * dx), Control(m))
    result = run(rf, metric=vmpt.Newton(vmpt.L2()))
    assert result.iterations <= 15 and np.allclose(result.control.dat.data_ro, 1, atol=1e-6)


def test_second_order_needs_a_positive_definite_state_equation():
    mesh = UnitSquareMesh(4, 4)
    for rf in (brinkman(4).rf, nearest(Constant(1), FunctionSpace(mesh, "CG", 1))):
        with pytest.raises(ValueError, match="symmetric positive definite"):
            run(rf, metric=vmpt.SecondOrder(vmpt.L2()))


@pytest.mark.parametrize(("element", "rate"), [(("CG", 1), 2), (("DG", 0), 1)])
def test_poisson_control_converges_at_the_elements_rate(element, rate):
    errors = []
    for n in (8, 16, 32):
        problem = poisson_control(n, element=element)
        result = run(problem.rf, metric=vmpt.Newton(vmpt.L2(1e-4)))
        assert result.iterations <= 10 and result.hessian_evaluations > 0
        errors.append(norm(result.control - problem.exact))
        assert (
            errornorm(
                run(poisson_control(mesh=problem.mesh, element=element).rf).control, result.control
            )
            < 1e-4
        )
    assert np.log2(errors[1] / errors[2]) == pytest.approx(rate, abs=0.15)


@pytest.mark.parametrize("bounds", [None, (0, 0.5)])
@pytest.mark.parametrize("make_mesh", [lambda n: UnitSquareMesh(n, n), graded_square])
def test_default_iterations_do_not_grow_with_the_mesh(make_mesh, bounds):
    counts = []
    for n in (16, 64):
        problem = poisson_control(mesh=make_mesh(n))
        result = run(problem.rf, bounds=bounds)
        assert projected_gradient(problem.rf, result.control, *bounds or ()) < 2e-8
        assert isinstance(result.metric.base, vmpt.Prior)
        counts.append(result.iterations)
    assert counts[1] <= 1.2 * counts[0] + 1


def test_the_default_sees_a_gradient_term():
    problem = obstacle(UnitSquareMesh(32, 32))
    result = run(problem.rf, **problem.limits)
    assert result.metric.base.weight == pytest.approx(1, rel=0.05) and result.iterations <= 8


@pytest.mark.parametrize(
    ("riesz_map", "kind"),
    [("L2", vmpt.L2), ("H1", vmpt.H1), ("l2", vmpt.Euclidean), (None, vmpt.FormMetric)],
)
def test_the_default_honours_a_riesz_map(riesz_map, kind):
    problem = poisson_control(alpha=1e-2)
    space = problem.f.function_space()
    problem.rf.controls[0].riesz_map = riesz_map or RieszMap(
        2 * TrialFunction(space) * TestFunction(space) * dx
    )
    result = run(problem.rf)
    assert isinstance(result.metric.base, kind)
    assert projected_gradient(problem.rf, result.control) < 1e-5


@pytest.mark.parallel([1, 2])
def test_a_form_metric_may_follow_the_iterate():
    """With j's own Hessian as the form, the method is Newton's."""
    mesh = UnitSquareMesh(6, 6)
    m = Function(FunctionSpace(mesh, "CG", 1))
    with taping():
        rf = ReducedFunctional(assemble((exp(m) - 3 * m) * dx), Control(m))
    metric = vmpt.FormMetric(lambda p, y, control: exp(control) * p * y * dx)
    result = run(rf, {"lambda_initial": 1, "lambda_max": 1}, metric=metric, tol=1e-7)
    assert result.iterations <= 6 and np.allclose(gathered(result.control), np.log(3), atol=1e-6)


def test_the_exact_line_search_ends_a_quadratic_in_one_step():
    mesh = UnitSquareMesh(4, 4)
    rf = nearest(SpatialCoordinate(mesh)[0], FunctionSpace(mesh, "CG", 1))
    options = {"line_search": "exact", "lambda_initial": 1, "subproblem_rtol": 1e-9}
    result = run(rf, options, metric=vmpt.L2(0.3), tol=1e-10)
    assert result.iterations == 1 and result.history[1].step_length == pytest.approx(0.3)


@pytest.mark.parametrize("metric", [vmpt.H1(), vmpt.LBFGS(vmpt.H1()), None])
@pytest.mark.parametrize("element", [("CG", 1), ("DG", 1)])
def test_a_seminorm_does_not_hide_a_constant_step(metric, element):
    phi = Function(FunctionSpace(UnitSquareMesh(5, 5), *element))
    with taping():
        rf = ReducedFunctional(assemble(phi * dx), Control(phi))
    assert np.all(run(rf, bounds=(-1, 1), metric=metric).control.dat.data_ro < -1 + 1e-9)


@pytest.mark.parametrize("options", [{"lambda_initial": 1e-11}, {}])
@pytest.mark.parametrize("weight", [1, 1e8, 1e-8, 1e20])
def test_neither_a_small_scaling_nor_a_misjudged_metric_fools_the_stopping_test(weight, options):
    mesh = UnitSquareMesh(4, 4)
    x, _ = SpatialCoordinate(mesh)
    result = run(
        nearest(x, FunctionSpace(mesh, "CG", 1)), options, metric=vmpt.LBFGS(vmpt.L2(weight))
    )
    assert norm(result.control - x) < 1e-5


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (lambda: vmpt.H1(-1), "indefinite"),
        (lambda: vmpt.L2(0), "is zero"),
        (lambda: "H1", "not a metric"),
        (lambda: vmpt.H1, "not a metric"),
        (lambda: [vmpt.L2(), vmpt.L2()], "2 metrics for 1"),
        (lambda: vmpt.LBFGS(vmpt.L2(), memory=0), "integer"),
        (lambda: vmpt.FormMetric(lambda p, y, _: y * dx), "bilinear"),
        (lambda: vmpt.FormMetric(lambda p, y, _: (p + p.dx(0) / 99) * y * dx), "not symmetric"),
        (
            lambda: vmpt.FormMetric(lambda p, y, _: (inner(grad(p), grad(y)) - 30 * p * y) * dx),
            "indefinite",
        ),
    ],
)
def test_a_bad_metric_is_refused_before_j_is_evaluated(metric, message):
    rf = poisson_control().rf
    rf.eval_cb_pre = lambda _: pytest.fail("j was evaluated")
    with pytest.raises((ValueError, TypeError), match=message):
        run(rf, metric=metric())


def test_h1_is_zero_on_piecewise_constants():
    with pytest.raises(ValueError, match="is zero on the control"):
        run(poisson_control(element=("DG", 0)).rf, metric=vmpt.H1())


def test_a_large_shift_of_the_hessian_does_not_pass_for_convergence():
    beam = cantilever(16, gamma=0.0002)
    options = {"error_on_nonconvergence": False, "maxiter": 25}
    early = run(beam.rf, options, metric=vmpt.LBFGS(beam.base), **beam.limits)
    options |= {"maxiter": 2, "tol": early.stationarity / 3}
    newton = run(beam.rf, options, metric=vmpt.Newton(beam.base), **beam.limits)
    onward = run(beam.rf, options | {"maxiter": 50}, metric=vmpt.LBFGS(beam.base), **beam.limits)
    assert onward.objective < newton.objective - 1e-5 and not newton.converged


def test_an_inactive_limit_leaves_the_second_order_metric_as_it_is():
    def history(is_limited):
        beam = cantilever(4)
        continue_annotation()
        size = ReducedFunctional(assemble(inner(beam.u, beam.u) * dx), beam.rf.controls)
        rf = ReducedFunctional(1000 * beam.rf.functional, beam.rf.controls)
        pause_annotation()
        limits = [vmpt.Mean(0.0)] + [vmpt.Limit(size, at_most=1e9)] * is_limited
        options = {"maxiter": 3, "error_on_nonconvergence": False, "subproblem_rtol": 1e-8}
        metric = vmpt.H1(20)
        result = run(
            rf, options, metric=vmpt.SecondOrder(metric), bounds=(-1, 1), constraints=limits
        )
        return [record.objective for record in result.history]

    assert history(True) == pytest.approx(history(False), rel=1e-6)


def test_a_subclass_of_newton_is_newton():
    class Mine(vmpt.Newton):
        pass

    mine, theirs = (run(poisson_control().rf, metric=k(vmpt.L2(1e-4))) for k in (Mine, vmpt.Newton))
    assert mine.hessian_evaluations == theirs.hessian_evaluations > 0
    assert isinstance(mine.metric, Mine)
