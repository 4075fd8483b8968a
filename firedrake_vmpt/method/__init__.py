"""The method itself, on vectors. It knows nothing of Firedrake.

Read ``loop``, then ``interfaces`` and ``direction``. The symbols are the same in all modules:

=========  ==========================================================================
x, j, j'   The iterate, the objective, and its derivative as a dual vector
a, λ       The metric, and the factor on j' in the subproblem
v, α       The subproblem's solution, and the step length along it
s, y       The step taken, and the change in the Lagrangian's derivative along it
c, μ       The nonlinear constraints, and their multipliers
=========  ==========================================================================

"Nocedal and Wright" is J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006.
"Blank and Rupprecht" is the paper that the manual's theory pages cite in full.
"""
