"""The PETSc options under which a kept solver gives what a new one gives."""

import re
from collections.abc import Iterator

from ..internals import Parameters

KRYLOV = ("preonly", "cg", "gmres", "fgmres", "lgmres", "minres", "bcgs", "gcr", "cr", "tfqmr")
SMOOTHERS = ("richardson", "chebyshev")
# Each of these is computed afresh from the matrix. So it may also be the whole solve.
MEMORYLESS = ("lu", "cholesky", "none", "jacobi", "bjacobi", "sor", "ilu", "icc", "asm")
# These keep parts of an earlier set-up, which is harmless only inside a Krylov method.
PRECONDITIONERS = ("gamg", "hypre", "fieldsplit", "python", "svd", "redundant")
CHOICES = {
    "snes_type": ("ksponly", "newtonls"),
    "snes_linesearch_type": ("basic", "none", "bt", "l2", "secant", "cp"),
    "ksp_type": KRYLOV + SMOOTHERS,
    "ksp_norm_type": ("preconditioned", "unpreconditioned", "natural"),
    "pc_type": MEMORYLESS + PRECONDITIONERS,
    "pc_python_type": ("firedrake.AssembledPC",),
    "mat_type": ("aij", "baij", "nest", "matfree"),
    "pmat_type": ("aij", "baij", "nest", "matfree"),
    "sub_mat_type": ("aij", "baij"),
}
# Tolerances, output, and the tuning of a factorisation or a preconditioner.
ANY_VALUE = re.compile(
    r"(snes|ksp)_(rtol|atol|max_it|view|monitor\w*|converged_reason)"
    r"|snes_(stol|max_funcs|linesearch_(damping|max_it|monitor))"
    r"|ksp_(divtol|pc_side|gmres_(restart|modifiedgramschmidt))"
    r"|pc_(factor|gamg|hypre|fieldsplit|sor|asm|jacobi|bjacobi)_\w+"
    r"|mat_(mumps|cholmod|superlu_dist)_\w+"
)
INNER_SOLVERS = re.compile(
    r"(fieldsplit_(\w+?_)??|mg_levels_|mg_coarse_|sub_|assembled_)+(?=(ksp|pc|mat)_)"
)


def unproved_options(parameters: Parameters) -> Iterator[str]:
    """Yield the options that are not on the list."""
    for key, value in parameters.items():
        inner = INNER_SOLVERS.match(key)
        name = key[inner.end() :] if inner else key
        if name in CHOICES and value not in CHOICES[name]:
            yield f"{key}={value}"
        elif name not in CHOICES and not ANY_VALUE.fullmatch(name):
            yield key
    if parameters.get("ksp_type") == "preonly" and parameters.get("pc_type") not in MEMORYLESS:
        yield f"pc_type={parameters.get('pc_type')} without a Krylov method"


def is_direct(parameters: Parameters) -> bool:
    is_assembled = parameters.get("mat_type") == "aij" and "pmat_type" not in parameters
    return is_assembled and parameters.get("pc_type") in ("lu", "cholesky")


def tolerance(parameters: Parameters) -> float:
    """Return the loosest tolerance at which an iteration may stop."""
    keys = ["snes_rtol", "snes_atol"] * (parameters.get("snes_type") != "ksponly")
    if not is_direct(parameters) and parameters.get("ksp_type") != "preonly":
        keys += ["ksp_rtol", "ksp_atol"]
    return max((float(str(parameters.get(key, 0.0))) for key in keys), default=0.0)
