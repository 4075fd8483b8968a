"""The weights of adaptive bases: a first guess that costs no solve, and a fit to each step.

Each part of the control, that is each number and each component of a field, has its own weights in

    a₀ = θ·N + κ·K               for any base N but `Prior`,
    a₀ = (1 + τ)·R + f·θ·N + κ·K   for `Prior`, with its Hessian R and the lumped mass matrix N.

K is the stiffness matrix, and κ is 0 until a step shows a gradient term that R lacks. θ·N stands
for the curvature that the state adds. Under `Prior`, L² keeps the fraction f of that, and τ·R takes
the rest. f starts at 1, and falls as long as L² explains the steps badly.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.layout import EPSILON, Array
from ..method.kkt import quotient
from ..method.parts import SERIES, Parts
from ..problem.problem import TapedPoint

# A part is expected to move by at most this many times its size at the start.
MOST_GROWTH = 10
# θ·N keeps this fraction of sᵀy where R explains all of it, since the next step may be softer.
LEAST_REMAINDER = 1e-3
# Later steps take softer directions, so θ is this fraction of what the last one has met.
ANTICIPATION = 0.5
# A gradient term counts if it explains this fraction of a response that L² cannot explain.
LEAST_GRADIENT_TERM = 0.3


@dataclass(frozen=True)
class Fit:
    """θ, κ, τ and f for each part."""

    theta: Array
    kappa: Array
    tau: Array
    fraction: Array


@dataclass(frozen=True)
class Images:
    """R·s, N·s and K·s for a step s, the diagonal of N, and the entries that are fitted."""

    prior: Array
    norm: Array
    stiffness: Array
    diagonal: Array
    is_fitted: Array


def first_fit(point: TapedPoint, gradient: Array, diagonal: Array) -> Fit:
    """Return the weights of Polyak's step, along which a parabola would bring j down to 0.

    The parts get θₚ = c/(uₚ²·‖1‖ₚ²), so that all have the same weight in their own units u. The
    common factor is c = Σₚ (uₚ·rₚ)²/2|j|, where rₚ is the rate at which j falls as part p moves.

    Parameters
    ----------
    gradient
        N⁻¹j' on the entries that can follow it, and 0 on the others.
    diagonal
        That of N.
    """
    parts = point.problem.parts
    energies = np.abs(parts.sums(gradient * point.gradient))
    squares = parts.means(gradient**2, diagonal)
    volumes = np.divide(energies, squares, out=parts.sums(diagonal), where=energies > 0)
    rates = np.sqrt(energies * volumes)
    units, is_known = _units(point, rates)
    gains = units * rates
    largest = gains.max()
    if largest == 0:
        factor = abs(point.value) or 1.0
    elif point.value == 0:
        factor = largest
    else:
        # No part moves by more than its unit, and some part moves by more than rounding.
        least = gains[is_known].max(initial=0.0)
        factor = np.clip(gains @ gains / (2 * abs(point.value)), least, largest / np.sqrt(EPSILON))
    theta = factor / units**2 / np.where(volumes > 0, volumes, 1.0)
    return Fit(theta, np.zeros_like(theta), np.zeros_like(theta), np.ones_like(theta))


def _units(point: TapedPoint, rates: Array) -> tuple[Array, Array]:
    """Return how far each part may have to move, and whether its bounds or its start say so."""
    parts = point.problem.parts
    admissible = point.problem.admissible
    is_movable = ~admissible.fixed
    sizes = MOST_GROWTH * parts.largest(np.abs(point.x) * is_movable)
    units = np.minimum(
        parts.largest(admissible.upper - admissible.lower) / 2, np.where(sizes > 0, sizes, np.inf)
    )
    is_known = np.isfinite(units) & (units > 0)
    rates = rates.copy()
    for kind in (parts.is_number, ~parts.is_number):
        if np.count_nonzero(kind) <= SERIES:
            continue
        if (kind & ~is_known).any():
            rates[kind & ~is_known] = np.sqrt(np.mean(rates[kind & ~is_known] ** 2))
        left = kind & is_known
        while left.any():
            # Each unit may be off by MOST_GROWTH, so only a wider gap tells two of them apart.
            alike = left & (MOST_GROWTH**2 * units > units[left].max())
            units[alike] = units[alike].max()
            left &= ~alike
    # Each other part gains as much as the known ones do. If j ignores it, it cancels a constraint.
    gains = units[is_known] * rates[is_known]
    gain = np.sqrt(np.mean(gains**2)) if gains.any() else abs(point.value)
    units = np.where(is_known, units, 0.0)
    slopes = [rates, *(parts.sums(np.abs(row)) for row in point.jacobian)]
    for value, slope in zip([gain, *np.abs(point.constraints)], slopes, strict=True):
        np.divide(value, slope, out=units, where=(units == 0) & (slope > 0))
    return np.where(units > 0, units, 1.0), is_known


def refitted(fit: Fit, parts: Parts, s: Array, y: Array, images: Images) -> Fit:
    """Return the weights after a step s, along which j' has changed by y.

    With z = y - Rs - κKs, a common factor on θ meets the weak secant equation θ·sᵀNs = sᵀz (Oren
    and Luenberger). The parts' ratios follow the diagonal of the BFGS update (Gilbert and
    Lemaréchal): θₚ ← θₚ + ‖zₚ‖²/sᵀz - θₚ²·‖sₚ‖²/sᵀz.
    """
    z = (y - images.prior) * images.is_fitted
    rows = (images.norm, images.stiffness, z)
    gram = parts.sums_of(a * b / images.diagonal for b in rows for a in rows).reshape(3, 3, -1)
    found = gradient_weights(gram)
    # Where R explains most of the curvature, z is mostly the error of lumping R's masses.
    is_found = (found > 0) & (parts.sums(s * (z - images.prior)) > 0)
    # Among the many fields of a series, some always show one by chance, and would keep it for good.
    fields = np.count_nonzero(~parts.is_number)
    is_found &= fields <= SERIES or 2 * np.count_nonzero(is_found) >= fields
    # A κ that was only the response to other parts falls, once a step shows far less curvature.
    own = parts.sums(s * y)
    most = np.where(own > 0, quotient(MOST_GROWTH * own, parts.sums(s * images.stiffness)), np.inf)
    kappa = np.where(is_found, found, np.minimum(fit.kappa, np.abs(most)))
    z = z - kappa[parts.labels] * images.stiffness
    terms = (s * images.norm, s * images.prior, s * z, z**2 / images.diagonal)
    squares, priors, products, responses = parts.sums_of(terms)
    modelled = fit.theta @ squares
    curvature = parts.layout.dot(s, y)
    if not modelled > 0:
        return fit
    # Each θ moves only towards what its own part has shown, or those that rest would drift off.
    shown = np.maximum(products, LEAST_REMAINDER * np.abs(own))
    softest = np.minimum(ANTICIPATION * quotient(shown, squares), fit.theta)
    stiffest = np.maximum(np.sqrt(quotient(responses, squares)), fit.theta)
    softest[squares == 0] = stiffest[squares == 0] = fit.theta[squares == 0]
    if not curvature > 0:
        theta = np.maximum(ANTICIPATION * fit.theta, softest)
        return replace(fit, theta=theta, kappa=kappa, tau=ANTICIPATION * fit.tau)
    remainder = products.sum()
    least = min(LEAST_REMAINDER * curvature, modelled)
    fraction = fit.fraction
    if remainder <= least:
        theta = least / modelled * fit.theta
    else:
        theta = remainder / modelled * fit.theta
        kept = np.maximum(1 - theta * squares / remainder, LEAST_REMAINDER)
        theta = kept * theta + responses / remainder
        theta *= remainder / (theta @ squares)
        lengths = np.sqrt(gram[0, 0] * responses)
        cosines = np.divide(np.abs(products), lengths, out=np.ones_like(lengths), where=lengths > 0)
        fraction = np.clip(fraction * cosines, LEAST_REMAINDER, 1.0)
    rest = (1 - fraction) * theta * squares
    tau = np.divide(rest, priors, out=fit.tau.copy(), where=priors > 0)
    # That swings by a factor of 10 from step to step, so it is averaged with the last.
    tau = np.where(fit.tau > 0, np.sqrt(tau * fit.tau), tau)
    return Fit(np.clip(ANTICIPATION * theta, softest, stiffest), kappa, tau, fraction)


def gradient_weights(gram: Array) -> Array:
    """Fit z by θ·m + κ·k, and return κ, or 0 if k explains too little beyond m.

    Parameters
    ----------
    gram
        The inner products of m, k and z. Further axes are for separate fits.
    """
    (mm, mk, mz), (_, kk, kz), (_, _, zz) = gram
    along = np.divide(mk, mm, out=np.zeros_like(mk), where=mm > 0)
    square = kk - along * mk
    product = kz - along * mz
    is_shown = (square > np.sqrt(EPSILON) * kk) & (product > 0)
    is_shown &= product**2 > LEAST_GRADIENT_TERM**2 * square * zz
    return np.asarray(np.divide(product, square, out=np.zeros_like(mk), where=is_shown))
