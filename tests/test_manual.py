"""The examples in the README and the manual, and the layering that the manual describes."""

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


def test_the_core_knows_no_firedrake_and_nothing_uses_all_ranks():
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        assert "COMM_WORLD" not in source, path
        if path.parent.name in ("core", "subproblem"):
            assert not re.search(r"(import|from) (firedrake|pyadjoint|ufl)\b", source), path
