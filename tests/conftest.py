import gc
import signal

import petsctools
import problems
import pytest
from firedrake import COMM_WORLD, Constant
from firedrake.adjoint import annotate_tape, pause_annotation
from firedrake.petsc import PETSc
from pyadjoint import Tape, set_working_tape
from pyop2.compilation import set_default_compiler

# PETSc reads pytest's arguments too, and would list them as unused after the summary.
PETSc.Options()["options_left"] = False
# Generating kernels makes millions of small objects, and Python would collect after every 700.
gc.set_threshold(50_000)
# Otherwise PyOP2 starts the compiler twice to ask its name, for each kernel that it loads.
set_default_compiler(petsctools.get_petscvariables()["CC"])
# A job that a script starts in the background inherits an ignored SIGINT, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--lane", type=int, choices=[0, 1], help="run every other test, from this one")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("lane") is not None:
        items[:] = items[config.getoption("lane") :: 2]


@pytest.fixture(autouse=True)
def clean_tape():
    set_working_tape(Tape())
    yield
    left_on = annotate_tape()
    if left_on:
        pause_annotation()
    assert not left_on, "annotation was left on"


@pytest.fixture(autouse=True)
def equal_counts():
    """Make up for work on one rank alone, since the count of constants can change a kernel."""
    count = Constant(0).count()
    for _ in range(max(COMM_WORLD.allgather(count)) - count):
        Constant(0)


@pytest.fixture(autouse=True)
def uneven_collections():
    """Have the ranks collect at different times: the first never, and the others often.

    Freezing keeps earlier tests' kernels out of every full collection, which makes those cheap.
    """
    if COMM_WORLD.size == 1:
        gc.collect()
    elif COMM_WORLD.rank == 0:
        gc.disable()
    else:
        gc.collect()
        gc.set_threshold(5_000, 2, 2)
    gc.freeze()


@pytest.fixture(autouse=True)
def few_kernels(request, monkeypatch):
    """The self-check compiles pyadjoint's kernels too, so ``run`` does it only where marked."""
    if not request.node.get_closest_marker("self_checked"):
        monkeypatch.setitem(problems.DEFAULTS, "self_check", False)


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    return COMM_WORLD.bcast(tmp_path)
