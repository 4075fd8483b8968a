"""The default against L-BFGS-B, TAO, ROL and MMA, on the families of the suite that are set aside.

A solve is an evaluation of j or of j'. The peers' histories are kept in the user's cache folder.
ROL needs ``./run pip install pyroltrilinos``.
"""

import argparse
import gc

import numpy as np
from harness import ROOT, Table
from specialists import silence
from suite import methods
from suite.families import KIND_OF, SET_ASIDE, TUNING
from suite.profiles import draw_profiles
from suite.runs import MOST_SOLVES, Case, geometric_mean

OTHER_MMA = "MMA, move limit 0.1"


def all_solves(case):
    """Return each method's solves until each goal. MMA needs bounds, and alone takes limits."""
    found = {"VMPT": case.solves(case.history(methods.default))}
    for name, method in methods.PEERS.items():
        if case.kind == "limited" and name == "MMA":
            found[name] = case.solves(case.stored(method, -np.inf))
            found[OTHER_MMA] = case.solves(case.stored(methods.mma_with_shorter_moves, -np.inf))
        elif case.kind != "limited" and (name != "MMA" or case.arrays.problem.bounds):
            with silence():
                found[name] = case.solves(case.stored(method))
    gc.freeze()  # Every run starts with a full collection.
    return found


def compare_with_l_bfgs_b(solves):
    columns = ("Problems", "To 1e-2", "At worst", "To 1e-4", "At worst", "L-BFGS-B's solves")
    table = Table("VMPT's solves over L-BFGS-B's: geometric means", *columns)
    groups = {case.family: [c for c in solves if c.family == case.family] for case in solves}
    groups |= {f"All {k}": [c for c in solves if c.kind == k] for k in ("uniform", "graded")}
    for name, cases in (groups | {"All": list(solves)}).items():
        ours = np.minimum([solves[case]["VMPT"] for case in cases], MOST_SOLVES)
        theirs = np.minimum([solves[case]["L-BFGS-B"] for case in cases], MOST_SOLVES)
        means = geometric_mean(ours / theirs)
        worst = np.max(ours / theirs, axis=0)
        typical = " and ".join(f"{count:.0f}" for count in geometric_mean(theirs))
        table.row(name, *(f"{v:.2f}" for v in (means[0], worst[0], means[1], worst[1])), typical)


def compare_with_all(solves):
    table = Table("VMPT's solves over each peer's", "Peer", "To 1e-2", "To 1e-4", "VMPT loses")
    for name in methods.PEERS:
        rows = [(row["VMPT"], row[name]) for row in solves.values() if name in row]
        ours, theirs = np.minimum(rows, MOST_SOLVES).transpose(1, 0, 2)
        losses = " and ".join(map(str, np.sum(ours > theirs, axis=0)))
        means = geometric_mean(ours / theirs)
        table.row(name, *(f"{mean:.2f}" for mean in means), f"{losses} of {len(rows)}")


def compare_with_mma(rows):
    columns = ("Problems", "Within 1% of MMA", "Solves: geometric mean", "Mean")
    table = Table("With nonlinear limits", "Method", *columns)
    for name in ("VMPT", "MMA", OTHER_MMA):
        solves = np.array([row[name][0] for row in rows])
        charged = np.minimum(solves, MOST_SOLVES)
        means = (f"{mean:.0f}" for mean in (geometric_mean(charged), charged.mean()))
        table.row(name, len(rows), np.isfinite(solves).sum(), *means)


def panel(rows, names, goal):
    rows = [row for row in rows if all(name in row for name in names)]
    return {name: np.array([row[name][goal] for row in rows]) for name in names}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="run the other families instead")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--limited", action="store_true", help="only those with nonlinear limits")
    args = parser.parse_args()
    families = TUNING if args.tuning else SET_ASIDE
    if args.limited:
        families = [family for family in families if KIND_OF[family] == "limited"]
    table = Table("Solves until each goal", "Family", "Seed", "VMPT", *methods.PEERS)
    solves = {}
    for case in (Case(family, seed) for family in families for seed in range(args.seeds)):
        row = solves[case] = all_solves(case)
        counts = (row.get(name, []) for name in ("VMPT", *methods.PEERS))
        table.row(case.family, case.seed, *(", ".join(f"{n:.0f}" for n in c) for c in counts))
    smooth = {case: row for case, row in solves.items() if case.kind != "limited"}
    limited = [row for case, row in solves.items() if case.kind == "limited"]
    compare_with_mma(limited)
    if args.limited:
        return
    compare_with_l_bfgs_b(smooth)
    compare_with_all(smooth)
    if not args.tuning:
        names = ("VMPT", "L-BFGS-B", "TAO", "ROL")
        panels = {
            "To 1% of the decrease": panel(smooth.values(), names, 0),
            "To 0.01%": panel(smooth.values(), names, 1),
            "To 0.01%, with bounds": panel(smooth.values(), (*names, "MMA"), 1),
            "With nonlinear limits": panel(limited, ("VMPT", "MMA"), 0),
        }
        draw_profiles(panels, ROOT / "docs" / "pictures" / "profiles.png")


if __name__ == "__main__":
    main()
