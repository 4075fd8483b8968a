"""Private names of other libraries: where they stand, and what happens without each."""

import ast
import importlib
import re
import sys
import types
import warnings
from importlib import metadata

import pytest
from firedrake import *
from firedrake.adjoint import *
from manual import ROOT, examples
from plate import SHORT, Plate, solver_object
from problems import run
from pyadjoint import Block
from pyadjoint.optimization.optimization import optimization_algorithms_dict

from firedrake_vmpt import compat

SOURCE = ROOT / "firedrake_vmpt" / "compat.py"
LIBRARIES = {"firedrake", "pyadjoint", "tsfc", "pyop2", "gem"}
# The modules that Firedrake's and pyadjoint's manuals have users import from.
PUBLIC = re.compile(
    r"firedrake(\.adjoint(\.ufl_constraints)?|\.exceptions)?"
    r"|pyadjoint(\.(block_variable|enlisting|tape|reduced_functional\w*|optimization\.\w+))?"
)


def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def is_hidden(name):
    return name.startswith("_") and not name.startswith("__")


def private_names():
    """Hidden attributes, those of Firedrake's blocks, and the names that stand in strings."""
    names = set()
    for node in nodes_of(SOURCE):
        strings = []
        if isinstance(node, ast.Attribute):
            is_of_block = ast.unparse(node.value) in ("block", "assignment", "manager")
            if is_hidden(node.attr) or (is_of_block and not hasattr(Block, node.attr)):
                names.add(node.attr)
        elif isinstance(node, ast.Call):
            strings = node.args if ast.unparse(node.func) in ("_imported", "getattr") else []
        elif isinstance(node, ast.Subscript):
            strings = [node.slice]
        elif isinstance(node, ast.Constant) and re.fullmatch(r"\w+Block", str(node.value)):
            strings = [node]
        names.update(s.value for s in strings if isinstance(getattr(s, "value", None), str))
    return sorted(names)


@pytest.fixture
def without(monkeypatch):
    """Import the package anew, with a compat module that asks for a name that is not there."""
    is_ours = lambda module: module.partition(".")[0] == "firedrake_vmpt"
    original = {name: module for name, module in sys.modules.items() if is_ours(name)}
    monkeypatch.setitem(optimization_algorithms_dict, "VMPT", optimization_algorithms_dict["VMPT"])

    def unload():
        for module in list(filter(is_ours, sys.modules)):
            del sys.modules[module]

    def load(name):
        tree = ast.parse(SOURCE.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr == name:
                node.attr += "_gone"
            elif isinstance(node, ast.Constant) and node.value == name:
                node.value += "_gone"
        unload()
        module = sys.modules[compat.__name__] = types.ModuleType(compat.__name__)
        exec(compile(tree, SOURCE, "exec"), vars(module))
        importlib.import_module("firedrake_vmpt")

    yield load
    unload()
    sys.modules.update(original)


def readme_optimum():
    """Run the README's example, on a coarser mesh."""
    script, names = examples(ROOT / "README.md")[0], {}
    assert "(32, 32)" in script
    exec(script.replace("(32, 32)", "(2, 2)"), names)
    return float(names["rf"](names["source"]))


@pytest.fixture(scope="module")
def optimum():
    return readme_optimum()


@pytest.mark.parametrize("name", private_names())
def test_the_readme_reaches_its_optimum_without_a_private_name(optimum, name, without, capsys):
    without(name)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        assert readme_optimum() == pytest.approx(optimum, rel=1e-6)
    said = capsys.readouterr().out + "".join(str(warning.message) for warning in heard)
    if name in ("_checkpoint_manager", "forward_kwargs", "get_assembler", "hash_expr"):
        assert "Firedrake or pyadjoint is untested" in said


@pytest.mark.parametrize("name", ["_ad_solvers", "_ad_count_map", "_components", "_data"])
def test_a_solver_object_runs_uncached_without_a_private_name(name, without):
    plate = Plate()
    expected = run(plate.record(solver_object), bounds=(0.5, 3))
    without(name)
    result = run(plate.record(solver_object), {"self_check": True}, bounds=(0.5, 3))
    assert result.objective == pytest.approx(expected.objective)
    assert "Firedrake or pyadjoint is untested" in str(result) and not result.tape.cached


def test_no_other_module_uses_a_private_name():
    modules = {p: nodes_of(p) for p in SOURCE.parent.rglob("*.py") if p != SOURCE}
    ours = set()
    for node in (node for nodes in modules.values() for node in nodes):
        if isinstance(node, ast.FunctionDef):
            ours.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            ours.add(node.id)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
            ours.add(node.attr)
    found = []
    for path, nodes in modules.items():
        for node in nodes:
            imported = [alias.name for alias in node.names] if type(node) is ast.Import else []
            if isinstance(node, ast.ImportFrom) and not node.level:
                imported = [node.module]
                found += [(path, alias.name) for alias in node.names if is_hidden(alias.name)]
            theirs = (name for name in imported if name.partition(".")[0] in LIBRARIES)
            found += [(path, name) for name in theirs if not PUBLIC.fullmatch(name)]
            if isinstance(node, ast.Attribute) and is_hidden(node.attr) and node.attr not in ours:
                found.append((path, node.attr))
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                if re.fullmatch(r"[A-Z]\w+Block|_ad_\w+", node.value):
                    found.append((path, node.value))
    assert not found


def test_a_release_outside_the_tested_range_is_warned_of_once(without, monkeypatch, recwarn):
    compat.warn_if_untested(metadata.version("firedrake"))
    assert not recwarn
    monkeypatch.setattr(metadata, "version", lambda _: "2027.4.0.dev0")
    without("nothing")
    for _ in range(2):
        run(Plate().record(solver_object), SHORT, bounds=(0.5, 3))
    assert sum("tested with Firedrake 2026.10" in str(each.message) for each in recwarn) == 1


def test_without_the_cache_none_of_the_users_objects_is_replaced():
    rf = Plate().record(solver_object)
    (block,) = (block for block in rf.tape.get_blocks() if hasattr(block, "_ad_solvers"))
    held = lambda: [
        {key: id(value) for key, value in items.items() if not isinstance(value, int | float)}
        for items in (block._ad_solvers, vars(rf))
    ]
    before, solvers = held(), dict(block._ad_solvers)
    run(rf, SHORT | {"cache": False}, bounds=(0.5, 3))
    assert held() == before and block._ad_solvers.keys() == solvers.keys()
