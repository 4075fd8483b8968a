"""The examples in the README and the manual, and the layering that the manual describes."""

import ast
import re
from pathlib import Path

import pytest

import firedrake_vmpt as vmpt
from firedrake_vmpt.drivers.options import RULES

ROOT = Path(__file__).parent.parent
PACKAGE = Path(vmpt.__file__).parent


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in sorted((ROOT / "docs").glob("*.md")) if examples(p)], ids=lambda p: p.stem
)
def test_the_examples_run_after_the_readmes(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(ROOT / "README.md") + examples(page):
        exec(example, names)
    assert capsys.readouterr().out.count("VMPT converged") >= 2


def test_the_manual_names_every_option_and_reason():
    options = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    reasons = (ROOT / "docs" / "stopping.md").read_text(encoding="utf-8")
    assert [key for key in RULES if f"`{key}`" not in options] == []
    assert [reason for reason in vmpt.Reason if f"`{reason.name}`" not in reasons] == []


def test_only_the_tape_layer_touches_blocks_and_adjoint_values():
    for path in PACKAGE.rglob("*.py"):
        if "tape" not in path.relative_to(PACKAGE).parts:
            touched = r"adj_value|tlm_value|get_blocks|block_variable|saved_output"
            assert not re.search(touched, path.read_text(encoding="utf-8")), path


LAYERS = ["linalg", "subproblem", "method", "tape", "problem", "metrics", "io", "drivers"]


def imports(path):
    """Yield the first name of each absolute import, and the layer of each relative one."""
    folders = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (name.name.split(".")[0] for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            inside = folders[: len(folders) + 1 - node.level] if node.level else ()
            yield [*inside, *(node.module or node.names[0].name).split(".")][0]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way_and_the_lowest_layers_know_no_firedrake(layer):
    above = {*LAYERS[LAYERS.index(layer) + 1 :], "firedrake_vmpt", "design", "phasefield"}
    if layer in LAYERS[:3]:
        above |= {"firedrake", "pyadjoint", "ufl", "compat"}
    paths = list((PACKAGE / layer).rglob("*.py"))
    assert len(paths) > 1 and [(p.name, n) for p in paths for n in imports(p) if n in above] == []


def test_nothing_uses_all_ranks():
    assert [p for p in PACKAGE.rglob("*.py") if "COMM_WORLD" in p.read_text(encoding="utf-8")] == []
