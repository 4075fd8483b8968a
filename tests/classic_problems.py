"""Small problems with known least values, from two collections.

These are all 35 of Moré, Garbow and Hillstrom (1981), and from Hock and Schittkowski (1981) the
first 53 with a spread of the later ones. Each is a function of its variables, which may be real,
complex or taped numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, pi, prod

import numpy as np
import scipy.optimize
from numpy import arctan, cos, exp, log, sin, sqrt

PROBLEMS = {}
ROOT2, ROOT3 = 2**0.5, 3**0.5


@dataclass(frozen=True)
class Problem:
    """``formulas`` gives j, the numbers that must be 0, and those that must be at least 0."""

    name: str
    formulas: Callable
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least: float
    other_minima: tuple[float, ...]

    def values(self, x):
        """Return j and all constraints in one array, the equalities first."""
        j, zero, positive = self.formulas(*x)
        return np.array([j, *zero, *positive])

    def derivatives(self, x):
        """Return the Jacobian of `values`. A complex step makes it exact to round-off."""
        return np.array([self.values(x + 1e-40j * e).imag / 1e-40 for e in np.eye(len(x))]).T

    @property
    def counts(self):
        """The numbers of equalities and of inequalities."""
        return tuple(len(group) for group in self.formulas(*self.start)[1:])

    def violation(self, x):
        """The most by which x misses a bound or a constraint, relative to the size of its terms."""
        values, equalities = self.values(x)[1:], self.counts[0]
        misses = np.concatenate([abs(values[:equalities]), -values[equalities:]])
        sizes = np.maximum(abs(self.derivatives(x)[1:]) @ abs(x), 1)
        outside = np.maximum(self.lower - x, x - self.upper) / np.maximum(abs(x), 1)
        return np.max([0, *(misses / sizes), *outside])

    def solve_with_scipy(self, method, start=None, scale=1.0, **options):
        equalities, inequalities = self.counts
        rows = {"eq": 1 + np.arange(equalities), "ineq": 1 + equalities + np.arange(inequalities)}
        constraints = [
            {
                "type": kind,
                "fun": lambda x, rows=rows: self.values(x)[rows],
                "jac": lambda x, rows=rows: self.derivatives(x)[rows],
            }
            for kind, rows in rows.items()
            if len(rows)
        ]
        with np.errstate(all="ignore"):
            return scipy.optimize.minimize(
                lambda x: self.values(x)[0] / scale,
                np.clip(self.start if start is None else start, self.lower, self.upper),
                jac=lambda x: self.derivatives(x)[0] / scale,
                method=method,
                bounds=None if method == "BFGS" else scipy.optimize.Bounds(self.lower, self.upper),
                constraints=constraints,
                options={"maxiter": 1000, **options},
            )


def register(name, formulas, start, least, lower=-inf, upper=inf, others=()):
    start = np.array(start, dtype=float)
    lower, upper = (np.full(len(start), bound, dtype=float) for bound in (lower, upper))
    PROBLEMS[name] = Problem(name, formulas, start, lower, upper, least, tuple(others))


def squares(start, least=0.0, others=()):
    """Register the sum of the squares of a function's residuals."""

    def decorate(residuals):
        formulas = lambda *x: (sum(r * r for r in residuals(*x)), [], [])
        register(residuals.__name__, formulas, start, least, others=others)
        return residuals

    return decorate


def constrained(start, least, lower=-inf, upper=inf, others=()):
    def decorate(formulas):
        register(formulas.__name__, formulas, start, least, lower, upper, others)
        return formulas

    return decorate


def numbered(text):
    """Number a table's entries from 1."""
    return list(enumerate(map(float, text.split()), 1))


# Moré, Garbow and Hillstrom, in their order.


@squares([-1.2, 1])
def rosenbrock(a, b):
    return [10 * (b - a * a), 1 - a]


@squares([0.5, -2], others=[48.98425])
def freudenstein_roth(a, b):
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


@squares([0, 1])
def powell_badly_scaled(a, b):
    return [1e4 * a * b - 1, exp(-a) + exp(-b) - 1.0001]


@squares([1, 1])
def brown_badly_scaled(a, b):
    return [a - 1e6, b - 2e-6, a * b - 2]


@squares([1, 1])
def beale(a, b):
    return [y - a * (1 - b**i) for i, y in numbered("1.5 2.25 2.625")]


@squares([0.3, 0.4], 124.3622)
def jennrich_sampson(a, b):
    return [2 + 2 * i - exp(i * a) - exp(i * b) for i in range(1, 11)]


@squares([-1, 0, 0])
def helical_valley(a, b, c):
    radius = sqrt(a * a + b * b)
    # The half-angle formula needs no branch, which a tape would freeze.
    turns = 0.25 - arctan(a / (radius + b)) / pi
    return [10 * (c - 10 * turns), 10 * (radius - 1), c]


@squares([1, 1, 1], 8.214877e-3)
def bard(a, b, c):
    data = numbered(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
    return [y - a - i / ((16 - i) * b + min(i, 16 - i) * c) for i, y in data]


@squares([0.4, 1, 0], 1.127933e-8)
def gaussian(a, b, c):
    data = numbered(
        ".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989 .3521 .2420 .1295 .0540 .0175 .0044 .0009"
    )
    return [a * exp(-b * ((8 - i) / 2 - c) ** 2 / 2) - y for i, y in data]


@squares([0.02, 4000, 250], 87.94586)
def meyer(a, b, c):
    data = numbered(
        "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    )
    return [a * exp(b / (45 + 5 * i + c)) - y for i, y in data]


def gulf_residuals(a, b, c, count):
    levels = [i / 100 for i in range(1, count + 1)]
    depths = [25 + float(-50 * log(t)) ** (2 / 3) for t in levels]
    return [exp(-(((y - b) ** 2) ** (c / 2)) / a) - t for t, y in zip(levels, depths, strict=True)]


@squares([5, 2.5, 0.15])
def gulf(a, b, c):
    return gulf_residuals(a, b, c, 20)


@squares([0, 10, 20])
def box_3d(a, b, c):
    times = [i / 10 for i in range(1, 11)]
    return [exp(-t * a) - exp(-t * b) - c * float(exp(-t) - exp(-10 * t)) for t in times]


@squares([3, -1, 0, 1])
def powell_singular(a, b, c, d):
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


@squares([-3, -1, -3, -1])
def wood(a, b, c, d):
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


@squares([0.25, 0.39, 0.415, 0.39], 3.075056e-4)
def kowalik_osborne(a, b, c, d):
    rates = [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
    doses = [4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625]
    return [y - a * u * (u + b) / (u * (u + c) + d) for y, u in zip(rates, doses, strict=True)]


@squares([25, 5, -5, -1], 85822.20)
def brown_dennis(a, b, c, d):
    times = [i / 5 for i in range(1, 21)]
    return [
        (a + t * b - float(exp(t))) ** 2 + (c + d * float(sin(t)) - float(cos(t))) ** 2
        for t in times
    ]


@squares([0.5, 1.5, -1, 0.01, 0.02], 5.464895e-5)
def osborne_1(a, b, c, d, e):
    data = numbered("""
        .844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580
        .558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406""")
    return [y - a - b * exp(10 * (1 - i) * d) - c * exp(10 * (1 - i) * e) for i, y in data]


@squares([1, 2, 1, 1, 1, 1])
def biggs_exp6(a, b, c, d, e, f):
    """The collection also lists 5.65565e-3, but that is a saddle."""
    times = [i / 10 for i in range(1, 14)]
    data = [(t, float(exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t))) for t in times]
    return [c * exp(-t * a) - d * exp(-t * b) + f * exp(-t * e) - y for t, y in data]


@squares([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.013774e-2)
def osborne_2(*x):
    data = numbered("""
        1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655 .616 .606 .602
        .626 .651 .724 .649 .649 .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395 .375 .372
        .391 .396 .405 .428 .429 .523 .562 .607 .653 .672 .708 .633 .668 .645 .632 .591 .559 .597
        .625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054""")
    peaks = lambda t: sum(x[k] * exp(-((t - x[k + 7]) ** 2) * x[k + 4]) for k in (1, 2, 3))
    return [y - x[0] * exp((1 - i) / 10 * x[4]) - peaks((i - 1) / 10) for i, y in data]


@squares([0] * 6, 2.287670e-3)
def watson(*x):
    value = lambda t: sum(t**k * a for k, a in enumerate(x))
    slope = lambda t: sum(k * t ** (k - 1) * a for k, a in enumerate(x) if k)
    misfits = [slope(i / 29) - value(i / 29) ** 2 - 1 for i in range(1, 30)]
    return [*misfits, x[0], x[1] - x[0] ** 2 - 1]


@squares([-1.2, 1] * 5)
def extended_rosenbrock(*x):
    return [r for i in range(0, len(x), 2) for r in rosenbrock(*x[i : i + 2])]


@squares([3, -1, 0, 1] * 3)
def extended_powell(*x):
    return [r for i in range(0, len(x), 4) for r in powell_singular(*x[i : i + 4])]


@squares(range(1, 11), 7.087651e-5)
def penalty_1(*x):
    return [*(1e-5**0.5 * (a - 1) for a in x), sum(a * a for a in x) - 0.25]


@squares([0.5] * 10, 2.936605e-4)
def penalty_2(*x):
    n, grown = len(x), [exp(a / 10) for a in x]
    pairs = [grown[i] + grown[i - 1] - float(exp((i + 1) / 10) + exp(i / 10)) for i in range(1, n)]
    small = pairs + [g - float(exp(-0.1)) for g in grown[1:]]
    sphere = sum((n - i) * a * a for i, a in enumerate(x)) - 1
    return [x[0] - 0.2, *(1e-5**0.5 * r for r in small), sphere]


@squares([1 - i / 10 for i in range(1, 11)])
def variably_dimensioned(*x):
    total = sum(i * (a - 1) for i, a in enumerate(x, 1))
    return [*(a - 1 for a in x), total, total**2]


@squares([0.1] * 10, others=[2.795056e-5])
def trigonometric(*x):
    common = len(x) - sum(cos(a) for a in x)
    return [common + i * (1 - cos(a)) - sin(a) for i, a in enumerate(x, 1)]


@squares([0.5] * 10)
def brown_almost_linear(*x):
    common = sum(x) - len(x) - 1
    return [*(a + common for a in x[:-1]), prod(x) - 1]


GRID = [i / 11 for i in range(1, 11)]


@squares([t * (t - 1) for t in GRID])
def boundary_value(*x):
    u = [0, *x, 0]
    return [
        2 * u[i] - u[i - 1] - u[i + 1] + (u[i] + t + 1) ** 3 / (2 * 11**2)
        for i, t in enumerate(GRID, 1)
    ]


@squares([t * (t - 1) for t in GRID])
def integral_equation(*x):
    nodes = list(zip(GRID, x, strict=True))
    cubes = [(s, (a + s + 1) ** 3) for s, a in nodes]
    return [a + sum(min(s, t) * (1 - max(s, t)) * c for s, c in cubes) / 22 for t, a in nodes]


@squares([-1] * 10)
def broyden_tridiagonal(*x):
    u = [0, *x, 0]
    return [(3 - 2 * a) * a - u[i - 1] - 2 * u[i + 1] + 1 for i, a in enumerate(x, 1)]


@squares([-1] * 10)
def broyden_banded(*x):
    band = lambda i: x[max(i - 5, 0) : i] + x[i + 1 : i + 2]
    return [a * (2 + 5 * a * a) + 1 - sum(b * (1 + b) for b in band(i)) for i, a in enumerate(x)]


@squares([1] * 10, 10)
def linear_full_rank(*x):
    common = sum(x) / 10 + 1
    return [a - common for a in x] + [common] * 10


@squares([1] * 10, 20 * 19 / (2 * 41))
def linear_rank_1(*x):
    total = sum(k * a for k, a in enumerate(x, 1))
    return [i * total - 1 for i in range(1, 21)]


@squares([1] * 10, (20**2 + 3 * 20 - 6) / (2 * 37))
def linear_rank_1_with_zeros(*x):
    total = sum(k * a for k, a in enumerate(x[1:-1], 2))
    return [-1, *(i * total - 1 for i in range(1, 19)), -1]


@squares([i / 9 for i in range(1, 9)], 3.516874e-3)
def chebyquad(*x):
    points = [2 * a - 1 for a in x]
    before, now, residuals = [1] * len(x), points, []
    for degree in range(1, len(x) + 1):
        residuals.append(sum(now) / len(x) + (0 if degree % 2 else 1 / (degree**2 - 1)))
        before, now = now, [2 * t * p - q for t, p, q in zip(points, now, before, strict=True)]
    return residuals


# Hock and Schittkowski, by their numbers.


def banana(a, b):
    return 100 * (b - a * a) ** 2 + (1 - a) ** 2


@constrained([-2, 1], 0, [-inf, -1.5])
def hs1(a, b):
    return banana(a, b), [], []


@constrained([-2, 1], 0.05042619, [-inf, 1.5], others=[4.941229])
def hs2(a, b):
    return banana(a, b), [], []


@constrained([10, 1], 0, [-inf, 0])
def hs3(a, b):
    return b + 1e-5 * (b - a) ** 2, [], []


@constrained([1.125, 0.125], 8 / 3, [1, 0])
def hs4(a, b):
    return (a + 1) ** 3 / 3 + b, [], []


@constrained([0, 0], -ROOT3 / 2 - pi / 3, [-1.5, -3], [4, 3])
def hs5(a, b):
    return sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [], []


@constrained([-1.2, 1], 0)
def hs6(a, b):
    return (1 - a) ** 2, [10 * (b - a * a)], []


@constrained([2, 2], -ROOT3)
def hs7(a, b):
    return log(1 + a * a) - b, [(1 + a * a) ** 2 + b * b - 4], []


@constrained([2, 1], -1)
def hs8(a, b):
    return 0 * a - 1, [a * a + b * b - 25, a * b - 9], []


@constrained([0, 0], -0.5)
def hs9(a, b):
    return sin(pi * a / 12) * cos(pi * b / 16), [4 * a - 3 * b], []


@constrained([-10, 10], -1)
def hs10(a, b):
    return a - b, [], [1 - 3 * a * a + 2 * a * b - b * b]


@constrained([4.9, 0.1], -8.498464)
def hs11(a, b):
    return (a - 5) ** 2 + b * b - 25, [], [b - a * a]


@constrained([0, 0], -30)
def hs12(a, b):
    return a * a / 2 + b * b - a * b - 7 * a - 7 * b, [], [25 - 4 * a * a - b * b]


@constrained([-2, -2], 1, 0)
def hs13(a, b):
    return (a - 2) ** 2 + b * b, [], [(1 - a) ** 3 - b]


@constrained([2, 2], 9 - 23 * 7**0.5 / 8)
def hs14(a, b):
    return (a - 2) ** 2 + (b - 1) ** 2, [a - 2 * b + 1], [1 - a * a / 4 - b * b]


@constrained([-2, 1], 306.5, upper=[0.5, inf], others=[360.3798])
def hs15(a, b):
    return banana(a, b), [], [a * b - 1, a + b * b]


@constrained([-2, 1], 0.25, [-0.5, -inf], [0.5, 1], others=[23.14466])
def hs16(a, b):
    return banana(a, b), [], [a + b * b, a * a + b]


@constrained([-2, 1], 1, [-0.5, -inf], [0.5, 1])
def hs17(a, b):
    return banana(a, b), [], [b * b - a, a * a - b]


@constrained([2, 2], 5, [2, 0], 50)
def hs18(a, b):
    return a * a / 100 + b * b, [], [a * b - 25, a * a + b * b - 25]


@constrained([20.1, 5.84], -6961.814, [13, 0], 100)
def hs19(a, b):
    crescent = [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (a - 6) ** 2 - (b - 5) ** 2]
    return (a - 10) ** 3 + (b - 20) ** 3, [], crescent


@constrained([-2, 1], 81.5 - 25 * ROOT3, [-0.5, -inf], [0.5, inf], others=[83.5 - 25 * ROOT3])
def hs20(a, b):
    return banana(a, b), [], [a + b * b, a * a + b, a * a + b * b - 1]


@constrained([-1, -1], -99.96, [2, -50], 50)
def hs21(a, b):
    return a * a / 100 + b * b - 100, [], [10 * a - b - 10]


@constrained([2, 2], 1)
def hs22(a, b):
    return (a - 2) ** 2 + (b - 1) ** 2, [], [2 - a - b, b - a * a]


@constrained([3, 1], 2, -50, 50)
def hs23(a, b):
    limits = [a + b - 1, a * a + b * b - 1, 9 * a * a + b * b - 9, a * a - b, b * b - a]
    return a * a + b * b, [], limits


@constrained([1, 0.5], -1, 0)
def hs24(a, b):
    triangle = [a / ROOT3 - b, a + ROOT3 * b, 6 - a - ROOT3 * b]
    return ((a - 3) ** 2 - 9) * b**3 / (27 * ROOT3), [], triangle


@constrained([100, 12.5, 3], 0, [0.1, 0, 0], [100, 25.6, 5])
def hs25(a, b, c):
    return sum(r * r for r in gulf_residuals(a, b, c, 99)), [], []


@constrained([-2.6, 2, 2], 0)
def hs26(a, b, c):
    return (a - b) ** 2 + (b - c) ** 4, [(1 + b * b) * a + c**4 - 3], []


@constrained([2, 2, 2], 0.04)
def hs27(a, b, c):
    return (a - 1) ** 2 / 100 + (b - a * a) ** 2, [a + c * c + 1], []


@constrained([-4, 1, 1], 0)
def hs28(a, b, c):
    return (a + b) ** 2 + (b + c) ** 2, [a + 2 * b + 3 * c - 1], []


@constrained([1, 1, 1], -16 * ROOT2)
def hs29(a, b, c):
    return -a * b * c, [], [48 - a * a - 2 * b * b - 4 * c * c]


@constrained([1, 1, 1], 1, [1, -10, -10], 10)
def hs30(a, b, c):
    return a * a + b * b + c * c, [], [a * a + b * b - 1]


@constrained([1, 1, 1], 6, [-10, 1, -10], [10, 10, 1])
def hs31(a, b, c):
    return 9 * a * a + b * b + 9 * c * c, [], [a * b - 1]


@constrained([0.1, 0.7, 0.2], 1, 0)
def hs32(a, b, c):
    return (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, [1 - a - b - c], [6 * b + 4 * c - a**3 - 3]


@constrained([0, 0, 3], ROOT2 - 6, 0, [inf, inf, 5])
def hs33(a, b, c):
    return (a - 1) * (a - 2) * (a - 3) + c, [], [c * c - a * a - b * b, a * a + b * b + c * c - 4]


@constrained([0, 1.05, 2.9], -log(log(10)), 0, [100, 100, 10])
def hs34(a, b, c):
    return -a, [], [b - exp(a), c - exp(b)]


@constrained([0.5] * 3, 1 / 9, 0)
def hs35(a, b, c):
    j = 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b * b + c * c
    return j, [], [3 - a - b - 2 * c]


@constrained([10] * 3, -3300, 0, [20, 11, 42])
def hs36(a, b, c):
    return -a * b * c, [], [72 - a - 2 * b - 2 * c]


@constrained([10] * 3, -3456, 0, 42)
def hs37(a, b, c):
    return -a * b * c, [], [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c]


@constrained([-3, -1, -3, -1], 0, -10, 10)
def hs38(*x):
    return sum(r * r for r in wood(*x)), [], []


@constrained([2] * 4, -1)
def hs39(a, b, c, d):
    return -a, [b - a**3 - c * c, a * a - b - d * d], []


@constrained([0.8] * 4, -0.25)
def hs40(a, b, c, d):
    return -a * b * c * d, [a**3 + b * b - 1, a * a * d - c, d * d - b], []


@constrained([2] * 4, 52 / 27, 0, [1, 1, 1, 2])
def hs41(a, b, c, d):
    return 2 - a * b * c, [a + 2 * b + 2 * c - d], []


@constrained([1] * 4, 28 - 10 * ROOT2)
def hs42(a, b, c, d):
    j = (a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + (d - 4) ** 2
    return j, [a - 2, c * c + d * d - 2], []


@constrained([0] * 4, -44)
def hs43(a, b, c, d):
    limits = [
        8 - a * a - b * b - c * c - d * d - a + b - c + d,
        10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d,
        5 - 2 * a * a - b * b - c * c - 2 * a + b + d,
    ]
    return a * (a - 5) + b * (b - 5) + c * (2 * c - 21) + d * (d + 7), [], limits


@constrained([0] * 4, -15, 0, others=[-13])
def hs44(a, b, c, d):
    first = [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b]
    second = [8 - 2 * c - d, 8 - c - 2 * d, 5 - c - d]
    return a - b - c + (b - a) * (c - d), [], first + second


@constrained([2] * 5, 1, 0, [1, 2, 3, 4, 5])
def hs45(*x):
    return 2 - prod(x) / 120, [], []


def uneven_powers(a, b, c, d, e):
    return (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6


@constrained([ROOT2 / 2, 1.75, 0.5, 2, 2], 0)
def hs46(a, b, c, d, e):
    return uneven_powers(a, b, c, d, e), [a * a * d + sin(d - e) - 1, b + c**4 * d * d - 2], []


@constrained([2, ROOT2, -1, 2 - ROOT2, 0.5], 0)
def hs47(a, b, c, d, e):
    """The collection's value is at an inflection, so a solver may go on to a lower one."""
    j = (a - b) ** 2 + (b - c) ** 3 + (c - d) ** 4 + (d - e) ** 4
    return j, [a + b * b + c**3 - 3, b - c * c + d - 1, a * e - 1], []


@constrained([3, 5, -3, 2, -2], 0)
def hs48(a, b, c, d, e):
    j = (a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 2
    return j, [a + b + c + d + e - 5, c - 2 * (d + e) + 3], []


@constrained([10, 7, 2, -3, 0.8], 0)
def hs49(a, b, c, d, e):
    return uneven_powers(a, b, c, d, e), [a + b + c + 4 * d - 7, c + 5 * e - 6], []


@constrained([35, -31, 11, 5, -5], 0)
def hs50(a, b, c, d, e):
    j = (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 2
    return j, [a + 2 * b + 3 * c - 6, b + 2 * c + 3 * d - 6, c + 2 * d + 3 * e - 6], []


def quadratic_on_planes(weight, level, a, b, c, d, e):
    j = (weight * a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2
    return j, [a + 3 * b - level, c + d - 2 * e, b - e], []


@constrained([2.5, 0.5, 2, -1, 0.5], 0)
def hs51(*x):
    return quadratic_on_planes(1, 4, *x)


@constrained([2] * 5, 1859 / 349)
def hs52(*x):
    return quadratic_on_planes(4, 0, *x)


@constrained([2] * 5, 176 / 43, -10, 10)
def hs53(*x):
    return quadratic_on_planes(1, 0, *x)


@constrained([0.7, 0.2, 0.1], -26272.51, 0, 1)
def hs62(a, b, c):
    j = (
        255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
        + 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
        + 290 * log((c + 0.03) / (0.13 * c + 0.03))
    )
    return -32.174 * j, [a + b + c - 1], []


@constrained([1] * 3, 6299.842, 1e-5)
def hs64(a, b, c):
    j = 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c
    return j, [], [1 - 4 / a - 32 / b - 120 / c]


@constrained([1, 5, 5, 1], 17.01402, 1, 5)
def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, [a * a + b * b + c * c + d * d - 40], [a * b * c * d - 25]


@constrained([1] * 4, 727.6794, 1e-3, [4e5, 3e5, 2e5, 1e5])
def hs72(a, b, c, d):
    limits = [
        0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
        0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d,
    ]
    return 1 + a + b + c + d, [], limits


@constrained([0] * 4, 5126.498, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55])
def hs74(a, b, c, d):
    balances = [
        1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
        1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
        1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
    ]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, balances, [d - c + 0.55, c - d + 0.55]


@constrained([-2, 2, 2, -1, -1], 0.05394985, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3)
def hs80(*x):
    a, b, c, d, e = x
    return exp(prod(x)), [sum(z * z for z in x) - 10, b * c - 5 * d * e, a**3 + b**3 + 1], []


@constrained([78, 33, 27, 27, 27], -30665.54, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45])
def hs83(a, b, c, d, e):
    p = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    q = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c * c
    r = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    j = 5.3578547 * c * c + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return j, [], [p, 92 - p, q - 90, 110 - q, r - 20, 25 - r]


@constrained([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.0760, 0)
def hs93(a, b, c, d, e, f):
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    j = (0.0204 + 0.0607 * e * e) * first + (0.0187 + 0.0437 * f * f) * second
    losses = 0.00062 * e * e * first + 0.00058 * f * f * second
    return j, [], [a * b * c * d * e * f / 1000 - 2.07, 1 - losses]


@constrained([1, 2, 0, 4, 0, 1, 1], 680.6301)
def hs100(a, b, c, d, e, f, g):
    j = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    limits = [
        127 - 2 * a * a - 3 * b**4 - c - 4 * d * d - 5 * e,
        282 - 7 * a - 3 * b - 10 * c * c - d + e,
        196 - 23 * a - b * b - 6 * f * f + 8 * g,
        3 * a * b - 4 * a * a - b * b - 2 * c * c - 5 * f + 11 * g,
    ]
    return j + 7 * f * f + g**4 - 4 * f * g - 10 * f - 8 * g, [], limits


@constrained([6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 3.951163, 0.1, 10)
def hs104(a, b, c, d, e, f, g, h):
    j = 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b
    reactor = lambda p, q, r: 1 - 4 * p / q - 2 / (p**0.71 * q) - 0.0588 * r / p**1.3
    flows = [1 - 0.0588 * e * g - 0.1 * a, 1 - 0.0588 * f * h - 0.1 * (a + b)]
    return j, [], [*flows, reactor(c, e, g), reactor(d, f, h), j - 1, 4.2 - j]


@constrained(
    [5000, 5000, 5000, 200, 350, 150, 225, 425],
    7049.248,
    [100, 1000, 1000] + [10] * 5,
    [1e4] * 3 + [1000] * 5,
)
def hs106(a, b, c, d, e, f, g, h):
    linear = [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e)]
    exchangers = [
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]
    return a + b + c, [], linear + exchangers


@constrained([1] * 9, -ROOT3 / 2, [-inf] * 8 + [0], others=[-0.6749814, -0.5])
def hs108(a, b, c, d, e, f, g, h, i):
    chords = [(c, d), (i, 0), (e, f), (a, b - i), (g, h - i)]
    chords += [(p - r, q - s) for p, q in ((a, b), (c, d)) for r, s in ((e, f), (g, h))]
    areas = [a * d - b * c, c * i, -e * i, e * h - f * g]
    return -sum(areas) / 2, [], [1 - p * p - q * q for p, q in chords] + areas


@constrained([9] * 10, -45.77847, 2.001, 9.999)
def hs110(*x):
    return sum(log(a - 2) ** 2 + log(10 - a) ** 2 for a in x) - prod(x) ** 0.2, [], []


@constrained([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.30621)
def hs113(a, b, c, d, e, f, g, h, p, q):
    j = a * a + b * b + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    j = j + 2 * (f - 1) ** 2 + 5 * g * g + 7 * (h - 11) ** 2 + 2 * (p - 10) ** 2 + (q - 7) ** 2
    limits = [
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        8 * b - 10 * a + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * p + 2 * q + 12,
        120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c * c + 7 * d,
        40 - 5 * a * a - 8 * b - (c - 6) ** 2 + 2 * d,
        30 - (a - 8) ** 2 / 2 - 2 * (b - 4) ** 2 - 3 * e * e + f,
        2 * a * b - a * a - 2 * (b - 2) ** 2 - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (p - 8) ** 2 + 7 * q,
    ]
    return j + 45, [], limits
