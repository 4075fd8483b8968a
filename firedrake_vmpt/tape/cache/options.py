"""What PETSc options mean for a solver that is used again.

Options that keep nothing between solves go to a kept Firedrake solver as they are. The cache has
faster solvers of its own, but only for the options in ``PLAIN``.
"""

import re
from collections.abc import Iterator

from ...compat import Parameters

# With these options or types, a solve may depend on the one before it.
REMEMBERING = re.compile(
    r"snes_lag_\w+_persists|_reuse_preconditioner|ksp_guess_|ksp_initial_guess_nonzero"
    r"|snes_grid_sequence|snes_adapt_sequence"
)
REMEMBERING_TYPES = ("python", "hpddm", "dgmres", "agmres")
# These keep parts of an earlier set-up, which is harmless only inside a Krylov method.
REMEMBERING_PRECONDITIONERS = ("gamg", "ml", "hmg", "hpddm", "bddc", "lmvm", "deflation", "python")
# Tolerances, output, the line search, and the tuning of a factorisation.
PLAIN = re.compile(
    r"(snes|ksp)_(type|rtol|atol|max_it|view|monitor\w*|converged_reason)"
    r"|snes_(stol|max_funcs|linesearch_\w+)|ksp_(divtol|norm_type|pc_side|gmres_\w+)"
    r"|p?mat_type|pc_type|pc_factor_\w+|mat_(mumps|cholmod|superlu_dist)_\w+"
)
# A factorisation with these options may be inexact, or keep a part of the first guess.
INEXACT = re.compile(r"pc_factor_(shift|zeropivot)|mat_mumps_(?!icntl_14)")
OFF = ("0", "false", "no", "off")


def remembering_options(parameters: Parameters) -> Iterator[str]:
    """Yield the options under which a kept solver may not give what a new one gives."""
    for key, value in parameters.items():
        if REMEMBERING.search(key) and str(value).lower() not in OFF:
            yield key
        elif re.search("snes_lag_(jacobian|preconditioner)$", key) and str(value).startswith("-"):
            yield key
        elif key == "snes_type" and value == "ksptransposeonly":  # It solves another equation.
            yield f"{key}={value}"
        elif key.endswith(("snes_type", "ksp_type")) and value in REMEMBERING_TYPES:
            yield f"{key}={value}"
        elif key.endswith("pc_type") and value in REMEMBERING_PRECONDITIONERS:
            is_assembled = parameters.get(f"{key[:-4]}python_type") == "firedrake.AssembledPC"
            if not is_assembled and not has_tolerance(parameters):
                yield f"{key}={value} without a Krylov method"


def keeps_matrix(parameters: Parameters) -> bool:
    return any(re.search("_lag_jacobian|_reuse_", key) for key in remembering_options(parameters))


def is_plain(parameters: Parameters, prefix: str = "") -> bool:
    """Tell whether the cache's own solvers honour all options that start with ``prefix``."""
    return all(PLAIN.fullmatch(key) for key in parameters if key.startswith(prefix))


def has_tolerance(parameters: Parameters) -> bool:
    """Tell whether an iteration makes up for whatever the preconditioner is."""
    is_skipped = str(parameters.get("ksp_convergence_test")).lower() == "skip"
    has_norm = str(parameters.get("ksp_norm_type", "")).lower() != "none"
    return parameters.get("ksp_type") not in ("preonly", "none") and has_norm and not is_skipped


def is_division(parameters: Parameters) -> bool:
    is_one_step = parameters.get("ksp_type") in ("preonly", "none")
    return is_one_step and parameters.get("pc_type") == "jacobi" and is_plain(parameters)


def is_direct(parameters: Parameters) -> bool:
    is_assembled = parameters.get("mat_type") == "aij" and "pmat_type" not in parameters
    return is_assembled and parameters.get("pc_type") in ("lu", "cholesky") and is_plain(parameters)


def is_exact(parameters: Parameters) -> bool:
    return is_direct(parameters) and not any(map(INEXACT.match, parameters))


def tolerance(parameters: Parameters) -> float:
    """Return the loosest tolerance at which an iteration may stop."""
    keys = [] if parameters.get("snes_type") == "ksponly" else ["snes_rtol", "snes_atol"]
    if not is_direct(parameters) and has_tolerance(parameters):
        keys += ["ksp_rtol", "ksp_atol"]
    given = (str(parameters.get(key)) for key in keys)
    # PETSc also takes words, such as "default".
    return max((float(word) for word in given if re.fullmatch(r"[\d.eE+-]+", word)), default=0.0)
