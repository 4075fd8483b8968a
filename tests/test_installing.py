"""The package as users install it, away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest
from manual import ROOT, examples

PIP = (sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index")


def output_of(*command, cwd, **variables):
    # This process has started MPI, and its child must not take itself for one of the ranks.
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "GIT_", "PYTHONPATH"))}
    done = subprocess.run(command, cwd=cwd, env=kept | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def as_wheel(source):
    output_of(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    return next((source / "dist").glob("*.whl"))


def as_git_url(source):
    git = ("git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false")
    for arguments in (["init"], ["add", "."], ["commit", "-m", "A copy"]):
        output_of(*git, *arguments, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("packaged", [as_wheel, as_git_url])
def test_an_installed_copy_runs_the_readmes_example(packaged, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "firedrake_vmpt", source / "firedrake_vmpt")
    for name in ("README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(ROOT / name, source)
    output_of(*PIP, "--target", site, packaged(source), cwd=tmp_path)
    shutil.rmtree(source)
    script = examples(ROOT / "README.md")[0] + "print(vmpt.__file__)"
    printed = output_of(sys.executable, "-c", script, cwd=tmp_path, PYTHONPATH=str(site))
    assert "VMPT converged" in printed and str(site) in printed
    assert (site / "firedrake_vmpt" / "py.typed").exists()
