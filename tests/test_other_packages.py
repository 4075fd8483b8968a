"""What the scripts of Thetis, G-ADOPT and Firedrake's demos rely on, in plain Firedrake."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from problems import run, taping
from pyadjoint.optimization.optimization import SciPyConvergenceError
from small_problem import fit, slowly

import firedrake_vmpt as vmpt
from firedrake_vmpt.drivers.options import read_options

pytestmark = pytest.mark.self_checked
LEAST = 1 / 6  # Of `fit`.


def test_a_handler_for_scipys_iteration_limit_catches_ours_and_finds_its_words():
    with pytest.raises(SciPyConvergenceError) as caught:
        run(fit().rf, {"maxiter": 1}, metric=vmpt.L2())
    assert "iteration limit" in str(caught.value).lower()
    assert "TOTAL NO. OF ITERATIONS REACHED LIMIT" in str(caught.value)


def test_every_option_of_lbfgsb_is_taken():
    new = {"maxcor": 7, "ftol": 1e7 * np.finfo(float).eps, "gtol": 1e-6, "disp": False}
    old = {"m": 7, "factr": 1e7, "pgtol": 1e-6, "iprint": -1}
    unused = {"eps": 1e-8, "epsilon": 1e-8, "approx_grad": 0, "finite_diff_rel_step": None}
    assert read_options(old | unused | {"workers": 2}) == read_options(new)
    assert read_options(new | {"m": 3, "factr": 10, "pgtol": 1, "iprint": 1}) == read_options(new)
    limits = {"maxfun": 15000, "maxiter": 15000, "maxls": 20}
    assert run(fit().rf, old | unused | limits).objective == pytest.approx(LEAST)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("riesz_map", [None, "H1", "l2"])
def test_with_apply_riesz_a_hook_gets_the_gradient_that_lbfgsb_gives_it(riesz_map):
    problem = fit()
    seen = []

    def hook(j, gradients, controls):
        seen.append(norm(gradients[0]))
        return gradients

    control = Control(problem.m, riesz_map=riesz_map)
    rf = ReducedFunctional(problem.rf.functional, control, derivative_cb_post=hook)
    rf.derivative(apply_riesz=True)
    result = run(rf, {"apply_riesz": True})
    assert seen[1] == pytest.approx(seen[0]) and result.objective == pytest.approx(LEAST)


def test_what_such_a_hook_returns_is_used():
    problem = fit()
    shift = Function(problem.m.function_space()).assign(4)
    problem.rf.derivative_cb_post = lambda j, gradients, m: [assemble(gradients[0] - shift)]
    options = {"apply_riesz": True, "self_check": False, "maxiter": 1, "lambda_initial": 1e-3}
    # The gradient at 0 is -2x, so the first step is λ·(2x + 4), whose mean is 5λ.
    assert assemble(slowly(problem, options).control * dx) == pytest.approx(5e-3, rel=1e-2)


def test_an_error_in_a_hook_or_in_a_callback_after_it_names_apply_riesz():
    kept = []
    for hook, callback in (
        (lambda j, gradients, m: gradients[0].ufl_shape.missing, None),
        (lambda j, gradients, m: kept.append(gradients[0]) or gradients, lambda _: norm(kept[0])),
    ):
        problem = fit()
        problem.rf.derivative_cb_post = hook
        with pytest.raises(Exception, match="apply_riesz"):
            slowly(problem, callback=callback)
    with pytest.raises(ZeroDivisionError) as caught:
        slowly(fit(), callback=lambda _: 1 / 0)
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_square_of_a_number_that_is_not_positive_gives_no_warning():
    problem = fit()
    with taping():
        size = assemble(problem.m * problem.m * dx)
        j = (
            (assemble((problem.m - problem.x) ** 2 * dx) - 0.5) ** 2
            + size**2
            + assemble(problem.m * dx)
        )
    assert run(ReducedFunctional(j, Control(problem.m))).converged
