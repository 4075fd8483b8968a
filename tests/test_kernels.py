"""The check of the C compiler."""

import os
import subprocess
import sys


def check_kernels(**variables):
    # This process has started MPI, and its child must not take itself for one of the ranks.
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("PMI")}
    command = [sys.executable, "-m", "firedrake_vmpt.check_kernels"]
    return subprocess.run(command, env=inherited | variables, capture_output=True, text=True)


def test_this_compiler_passes_without_the_kernel_cache(tmp_path):
    outcome = check_kernels(PYOP2_CACHE_DIR=str(tmp_path))
    assert outcome.returncode == 0, outcome.stderr
    assert not list(tmp_path.rglob("*.so"))


def test_wrong_code_fails_with_the_remedy():
    flags = os.environ.get("PYOP2_CFLAGS", "") + " -include math.h '-Dexp(x)=expm1(x)'"
    outcome = check_kernels(PYOP2_CFLAGS=flags)
    assert outcome.returncode == 1
    assert "an integral of exp and sin" in outcome.stderr
    assert "-mno-avx512f" in outcome.stderr
