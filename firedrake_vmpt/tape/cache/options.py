"""The PETSc options under which a kept solver gives what a new one gives."""

import re
from collections.abc import Iterator

from ...compat import Parameters

KRYLOV = ("preonly", "cg", "gmres", "fgmres", "lgmres", "minres", "bcgs", "gcr", "cr", "tfqmr")
SMOOTHERS = ("richardson", "chebyshev")
# Each of these is computed afresh from the matrix, so it may be the whole solve. Others keep parts
# of an earlier set-up, which is harmless only inside a Krylov method.
MEMORYLESS = ("lu", "cholesky", "none", "jacobi", "bjacobi", "sor", "ilu", "icc", "asm")
CHOICES = {
    "snes_type": ("ksponly", "newtonls"),
    "snes_linesearch_type": ("basic", "none", "bt", "l2", "secant", "cp"),
    "ksp_type": KRYLOV + SMOOTHERS,
    "ksp_norm_type": ("preconditioned", "unpreconditioned", "natural"),
    "pc_type": MEMORYLESS,
    "mat_type": ("aij", "baij", "nest", "matfree"),
    "pmat_type": ("aij", "baij", "nest", "matfree"),
    "sub_mat_type": ("aij", "baij"),
}
# Tolerances, output, and the tuning of a factorisation or a preconditioner.
ANY_VALUE = re.compile(
    r"(snes|ksp)_(rtol|atol|max_it|view|monitor\w*|converged_reason)"
    r"|snes_(stol|max_funcs|linesearch_(damping|max_it|monitor))"
    r"|ksp_(divtol|pc_side|gmres_(restart|modifiedgramschmidt))"
    r"|pc_(factor|sor|asm|jacobi|bjacobi)_\w+"
    r"|mat_(mumps|cholmod|superlu_dist)_\w+"
)
INNER_SOLVERS = re.compile(r"(sub_)+(?=(ksp|pc|mat)_)")
# The options of a preconditioner. A Python one has prefixes of its own, so it has all but these.
PRECONDITIONER = re.compile(r"pc_|fieldsplit_|mg_|sub_|redundant_")
OUTER = re.compile(r"snes_|ksp_|(p|sub_)?mat_type")


def unproved_options(parameters: Parameters) -> Iterator[str]:
    """Yield the options that are not on the list."""
    is_krylov, is_python = has_tolerance(parameters), "python" in parameters.values()
    for key, value in parameters.items():
        if is_krylov and (PRECONDITIONER.match(key) or is_python and not OUTER.match(key)):
            continue
        inner = INNER_SOLVERS.match(key)
        name = key[inner.end() :] if inner else key
        if name in CHOICES and value not in CHOICES[name]:
            yield f"{key}={value}" + " without a Krylov method" * (name == "pc_type")
        elif name not in CHOICES and not ANY_VALUE.fullmatch(name):
            yield key


def has_tolerance(parameters: Parameters) -> bool:
    """Tell whether an iteration makes up for whatever the preconditioner is."""
    return parameters.get("ksp_type") != "preonly"


def is_division(parameters: Parameters) -> bool:
    is_plain = not any(key.startswith("pc_jacobi_") for key in parameters)
    return is_plain and not has_tolerance(parameters) and parameters.get("pc_type") == "jacobi"


def is_direct(parameters: Parameters) -> bool:
    is_assembled = parameters.get("mat_type") == "aij" and "pmat_type" not in parameters
    return is_assembled and parameters.get("pc_type") in ("lu", "cholesky")


def tolerance(parameters: Parameters) -> float:
    """Return the loosest tolerance at which an iteration may stop."""
    keys = ["snes_rtol", "snes_atol"] * (parameters.get("snes_type") != "ksponly")
    if not is_direct(parameters) and has_tolerance(parameters):
        keys += ["ksp_rtol", "ksp_atol"]
    return max((float(str(parameters.get(key, 0.0))) for key in keys), default=0.0)
