"""The files that released versions wrote open whole."""

import shutil
from pathlib import Path

import pytest
from firedrake import COMM_WORLD
from problems import run
from stored_problems import PROBLEMS

import firedrake_vmpt as vmpt

STORED = Path(__file__).parent / "stored"
# What each result printed when it was saved: j, the iterations and the metric.
SAVED = {
    "plain": (0.510271411341638, 7, "LBFGS([Prior(1.01), L2(13.7)], memory=100)"),
    "with_terms": (9.975040935143383, 21, "LBFGS(Prior(1.01), memory=100)"),
    "shape": (-1.5700771838333973, 22, "LBFGS(Shape(3.24), memory=100)"),
}


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_of_format_3_resumes_to_the_stored_optimum(folder):
    """The file holds three iterations, with the metric's pairs and a Pointwise's multipliers."""
    if COMM_WORLD.rank == 0:
        shutil.copy(STORED / "checkpoint_3_with_terms.h5", folder / "run.h5")
    COMM_WORLD.barrier()
    rf, keywords = PROBLEMS["with_terms"]()
    seen = []
    options = {"checkpoint": folder / "run.h5", "resume": True}
    resumed = run(rf, options, callback=lambda it: seen.append(it.index), **keywords)
    assert resumed.converged and seen[0] == 4
    assert resumed.objective == pytest.approx(SAVED["with_terms"][0], rel=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_checkpoint_of_format_2_resumes_with_its_history_and_its_metric(name, folder):
    """Each file holds the first three iterations of the run whose result is stored too."""
    shutil.copy(STORED / f"checkpoint_2_{name}.h5", folder / "run.h5")
    rf, keywords = PROBLEMS[name]()
    seen = []
    options = {"checkpoint": folder / "run.h5", "resume": True}
    resumed = run(rf, options, callback=lambda it: seen.append(it.index), **keywords)
    whole = vmpt.load_result(STORED / f"result_1_{name}.h5")
    assert resumed.converged and seen[0] == 4
    assert [r.objective for r in resumed.history[:4]] == [r.objective for r in whole.history[:4]]
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-4)
    assert repr(resumed.metric) == repr(whole.metric)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_result_of_format_1_loads(name):
    result = vmpt.load_result(STORED / f"result_1_{name}.h5")
    assert (result.objective, result.iterations, repr(result.metric)) == SAVED[name]
    assert result.converged and len(result.history) == result.iterations + 1
    assert f"{result.objective:.10g}" in str(result)


def test_a_result_of_format_1_has_its_control_and_what_its_terms_reported():
    result = vmpt.load_result(STORED / "result_1_with_terms.h5")
    mean, limit, field, symmetry = result.multipliers
    assert (mean, limit, symmetry) == (0.0, 12.932607345813683, None)
    assert field.function_space().dim() == result.control.function_space().dim() == 9
    assert result.values == (9.941714512485085, 2.0104286313892348)
    assert result.weights == (1.0, 0.0)
    assert vmpt.load_result(STORED / "result_1_shape.h5").mesh_quality == pytest.approx(0.32, 0.01)
