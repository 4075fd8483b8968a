"""Examples of Thetis, G-ADOPT and Firedrake, with their own optimiser and then with VMPT.

Give the folder of each project's checkout. An example is shrunk, and runs as it is in a temporary
folder. Then it runs again with only the optimiser changed, until j is as low as in the first run.
A solve is an evaluation of j or of j', and a Hessian action is two. The seconds are processor
time from the optimiser's start, so run each example twice to leave out the compilation.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

# By name: the project, the script, and the patterns that shrink it, in any file of its folder.
EXAMPLES = {
    "stokes-control": (
        "firedrake",
        "docs/notebooks/06-pde-constrained-optimisation.py",
        {r"(?m)^if not os.path.isfile.*$": "", r".*progress_bar.*": "", r".*streamlines.*": ""},
    ),
    "shape": ("firedrake", "demos/shape_optimization/shape_optimization.py.rst", {}),
    "initial-field": (
        "gadopt",
        "demos/PDE_constrained_optimisation/PDE_constrained_field.py",
        {"40, 40": "20, 20"},
    ),
    "boundary-data": (
        "gadopt",
        "demos/PDE_constrained_optimisation/PDE_constrained_boundary.py",
        {"40, 40": "20, 20", r'Limit"\] = 50': 'Limit"] = 5'},
    ),
    "channel": (
        "thetis",
        "examples/channel_inversion/inverse_problem.py",
        {r"t_end = 8 \* 3600": "t_end = 2 * 3600", r"not args.no_\w+_test": "False"},
    ),
}


def code_of(path):
    """Return a script, or the literal blocks of one of Firedrake's demos."""
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".rst":
        return text
    blocks = re.findall(r"(?m)^(?!\.\. ).*::\n((?:\s*\n| .*\n)+)", text)
    return "\n".join(map(textwrap.dedent, blocks))


class Meter:
    """Counts what the example's own optimiser asks of its functional."""

    def __init__(self):
        from pyadjoint import ReducedFunctional

        self.solves = 0
        self.values = []
        self.started = time.process_time()
        for name, cost in (("__call__", 1), ("derivative", 1), ("hessian", 2)):
            setattr(ReducedFunctional, name, self._counted(getattr(ReducedFunctional, name), cost))

    def _counted(self, method, cost):
        def counted(*arguments, **keywords):
            self.solves += cost
            value = method(*arguments, **keywords)
            if method.__name__ == "__call__":
                self.values.append(float(value))
            return value

        return counted

    def report(self, j=None):
        finish(j=min(self.values) if j is None else j, solves=self.solves, started=self.started)


def finish(started, **figures):
    figures["seconds"] = time.process_time() - started
    Path("figures.json").write_text(json.dumps(figures))
    sys.exit()


def with_own_optimiser(name):
    """Wrap the optimiser that the example calls."""
    import scipy.optimize

    scipy_minimize = scipy.optimize.minimize

    def measured_scipy(*arguments, **keywords):
        meter = Meter()
        meter.report(float(scipy_minimize(*arguments, **keywords).fun))

    scipy.optimize.minimize = measured_scipy
    if EXAMPLES[name][0] == "gadopt":
        from gadopt.inverse import LinMoreOptimiser

        run = LinMoreOptimiser.run

        def measured_rol(optimiser):
            meter = Meter()
            run(optimiser)
            meter.report()

        LinMoreOptimiser.run = measured_rol


def by_vmpt(solve, goal, callback=None):
    """Call ``solve(callbacks)``, which returns a result, and stop it once j ≤ goal."""

    def stop(iteration):
        if iteration.objective <= goal:
            raise StopIteration

    started = time.process_time()
    result = solve([callback, stop])
    solves = result.objective_evaluations + result.derivative_evaluations
    solves += 2 * result.hessian_evaluations
    finish(started, j=result.objective, solves=solves, reason=result.reason.name)


def with_vmpt(name, goal):
    """Put VMPT in the place of the optimiser that the example calls."""
    from pyadjoint.optimization.optimization import optimization_algorithms_dict as methods

    import firedrake_vmpt as vmpt

    budget = {"maxiter": 100, "ftol": None, "error_on_nonconvergence": False}

    def method(rf, options=None, callback=None, **keywords):
        options = (options or {}) | budget | {"apply_riesz": EXAMPLES[name][0] == "thetis"}
        keywords |= {"options": options, "full_output": True}
        by_vmpt(lambda c: methods["VMPT"][1](rf, callback=c, **keywords)[1], goal, callback)

    methods["L-BFGS-B"] = ("VMPT", method)
    if EXAMPLES[name][0] == "gadopt":
        import gadopt.inverse

        class Optimiser:
            def __init__(self, problem, parameters):
                self.solver = vmpt.VMPTSolver(problem, budget)

            def solve(self, callbacks):
                self.solver.callback = callbacks
                self.solver.solve()
                return self.solver.result

            def run(self):
                by_vmpt(self.solve, goal)

        gadopt.inverse.LinMoreOptimiser = Optimiser


def run_here(name, goal):
    script = Path(Path(EXAMPLES[name][1]).name).absolute()
    code = code_of(script)
    if name == "shape":  # This demo has a loop of gradient steps in place of an optimiser.
        loop = code[code.index("for ii in") :]
        own = f"meter = Meter()\n{loop}\nmeter.report()"
        code = code.replace(loop, own if goal is None else "minimize(Jred)")
    if goal is None:
        with_own_optimiser(name)
    else:
        with_vmpt(name, goal)
    sys.argv = [str(script)]
    sys.path.insert(0, str(script.parent))
    names = {"__name__": "__main__", "__file__": str(script), "Meter": Meter}
    exec(compile(code, script, "exec"), names)


def figures_of(name, checkout, log, *flags):
    """Run a shrunk copy of an example in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree((checkout / EXAMPLES[name][1]).parent, folder, dirs_exist_ok=True)
        for path in [*Path(folder).glob("*.py"), *Path(folder).glob("*.rst")]:
            text = path.read_text(encoding="utf-8")
            for pattern, replacement in EXAMPLES[name][2].items():
                text = re.sub(pattern, replacement, text)
            path.write_text(text, encoding="utf-8")
        command = [sys.executable, Path(__file__).absolute(), name, "--here", *flags]
        paths = os.pathsep.join([os.environ.get("PYTHONPATH", ""), str(checkout.absolute())])
        variables = os.environ | {"MPLBACKEND": "agg"}
        if EXAMPLES[name][0] != "firedrake":
            variables["PYTHONPATH"] = paths
        with log.open("w") as file:
            subprocess.run(command, cwd=folder, env=variables, stdout=file, stderr=file)
        figures = Path(folder, "figures.json")
        return json.loads(figures.read_text()) if figures.exists() else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=EXAMPLES)
    for project in ("firedrake", "gadopt", "thetis"):
        parser.add_argument(f"--{project}", type=Path, help="its checkout")
    parser.add_argument("--output", type=Path, default=Path("output/other_packages"))
    parser.add_argument("--goal", type=float, help="skip the first run, and take this for its j")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.here:
        return run_here(args.names[0], args.goal)
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.names:
        checkout = getattr(args, EXAMPLES[name][0])
        if checkout is None:
            parser.error(f"{name} needs --{EXAMPLES[name][0]}")
        own = {"j": args.goal}
        if args.goal is None:
            own = figures_of(name, checkout, args.output / f"{name}-own.log")
        ours = None
        if own is not None:
            ours = figures_of(name, checkout, args.output / f"{name}.log", f"--goal={own['j']}")
        print(name, "own:", own or "failed", "VMPT:", ours or "failed", flush=True)


if __name__ == "__main__":
    main()
