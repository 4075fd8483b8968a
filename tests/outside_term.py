"""A term from outside the package: ∫ m = total, held by the method of multipliers."""

import copy

from firedrake_vmpt.fem.measures import lumped
from firedrake_vmpt.problem.term import Columns, Feature, PointTerm, Report, Term

PENALTY, TOLERANCE = 20.0, 1e-7


class TotalTerm(Term):
    name = "total"

    def __init__(self, features, model, box):
        super().__init__(features, model, box)
        self.volumes = lumped(model.space.fields[0])
        self.multiplier = 0.0

    def at(self, point):
        return TotalAtPoint(self, point)

    def signature(self):
        return 1, [self.features[0].total * self.volumes]

    def saved(self):
        return {"multiplier": self.multiplier}, []

    def restored(self, header, vectors):
        twin = copy.copy(self)
        twin.multiplier = header["multiplier"]
        return twin


class TotalAtPoint(PointTerm):
    def __init__(self, term, point):
        self.term = term
        self.problem = point.problem
        integral = point.problem.admissible.layout.dot(term.volumes, point.x)
        self.residual = integral - term.features[0].total
        self.penalty = term.multiplier * self.residual + PENALTY * self.residual**2 / 2
        self.estimate = term.multiplier + PENALTY * self.residual

    def gradient(self, inner):
        return inner() + self.estimate * self.term.volumes

    def outer_update(self, progress):
        is_due = progress.is_finished or progress.predicted_reduction < self.residual**2
        if not is_due or abs(self.residual) <= TOLERANCE:
            return None
        return self.problem.with_term(self.term.restored({"multiplier": self.estimate}, []))

    def columns(self):
        return Columns([abs(self.residual)], [self.estimate])

    def report(self, direction):
        return Report([self.estimate], [abs(self.residual)])


class Total(Feature):
    _term = TotalTerm

    def __init__(self, total):
        self.total = total
