"""AL trial."""
import numpy as np
from .state import VariableMetric
from .reason import Reason
from .loop import Descent
from .direction import DirectionFinder
from .linearised import excess
import os

def run_al(objective, cons, finder, state, watcher):
    known = {}
    def lin(x):
        if known.get("x") is not x:
            known.update(x=x, c=cons.values(x), G=cons.gradients(x))
        return known["c"], known["G"]
    c, G = lin(state.x)
    size = np.where(np.isfinite(cons.upper), abs(cons.upper), abs(cons.lower)); size = np.where(size > 0, size, 1)
    mu = np.zeros(len(c)); rho = float(os.environ.get("RHO", 10)) * abs(state.value) / size**2
    est = lambda c: rho * excess(cons, c + mu / rho)
    class Obj:
        noise = objective.noise
        def value(self, x):
            f = objective.value(x); c = cons.values(x)
            return f + ((est(c) ** 2 - mu**2) / rho).sum() / 2 if np.all(np.isfinite(c)) else np.inf
        def derivative(self, x):
            g = objective.derivative(x); c, G = lin(x)
            return g + est(c) @ G
    base = finder.metric
    class M(VariableMetric):
        largest_scaling = base.largest_scaling; has_scale = base.has_scale
        def at(self, state):
            c, G = lin(state.x); self.old = (c, G); act = est(c) != 0
            state.multipliers = est(c); state.violations = abs(excess(cons, c)); state.penalty = ((est(c) ** 2 - mu**2) / rho).sum() / 2
            op = base.at(state)
            return op.plus_low_rank(G[act], np.diag(state.scaling * rho[act])) if act.any() else op
        def learn(self, state, x, change):
            base.learn(state, x, change - (est(lin(x)[0]) - est(self.old[0])) @ self.old[1])
        def retreat(self, state): return base.retreat(state)
    finder.metric = M(); d = Descent(Obj(), finder, state); last = np.inf
    for outer in range(60):
        d.evaluate_again()
        first = finder(state)
        r = d.run(watcher, float(os.environ.get("INNER", 0.3)) * first.stationarity)
        if not r.converged: return r
        c, G = lin(state.x); err = (abs(est(c) - mu) / rho / size).max()
        if err < 1e-6 and (r is Reason.NOISE or finder(state).is_small): return r
        mu[:] = est(c)
        if err > 0.5 * last and err > 1e-3: rho *= 3
        last = err
    return Reason.INFEASIBLE
