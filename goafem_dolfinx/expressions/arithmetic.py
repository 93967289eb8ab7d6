"""Affine arithmetic on simplices: a function is a linear one, give or take a remainder.

The remainder is of second order in the simplex's size, and zero for a slanted plane. Bounds hold
up to rounding. Call these functions with NumPy's floating-point warnings off.
"""

from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.expressions.formula import PLAIN_EXPONENT
from goafem_dolfinx.expressions.operations import ACTIONS

_EPS = 2.0**-52
#: The size of the first and of the second derivative, at most, of functions with an S shape.
_SIGMOIDS = {
    "tanh": (lambda t: np.cosh(t) ** -2.0, 0.77),
    "erf": (lambda t: 1.13 * np.exp(-t * t), 0.97),
    "arctan": (lambda t: 1 / (1 + t * t), 0.65),
}


class Enclosure(NamedTuple):
    """Bounds on a function. The last axis of each array runs over the simplices."""

    linear: np.ndarray  #: A linear function, by its values at the vertices.
    remainder: np.ndarray  #: How far the function is from that, at most.
    low: np.ndarray
    high: np.ndarray
    noise: np.ndarray  #: The size of the rounding errors in its values.
    hidden: np.ndarray  #: How far it is from a function that a Gauss rule sees whole, at most.
    cause: np.ndarray  #: The number of the node that hides the most.

    def take(self, rows: np.ndarray) -> "Enclosure":
        """The enclosure on some of the simplices."""
        return Enclosure(*(array[..., rows] for array in self))

    @property
    def size(self) -> np.ndarray:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)


def enclosure(
    linear: np.ndarray, remainder: Any, low: Any, high: Any, noise: Any, hidden: Any, cause: Any
) -> Enclosure:
    """An enclosure in which the linear form and the interval have sharpened each other."""
    low = np.fmax(np.fmax(low, linear.min(axis=0) - remainder), -np.inf)
    high = np.fmax(np.fmin(np.fmin(high, linear.max(axis=0) + remainder), np.inf), low)
    radius = np.fmin((high - low) / 2, np.inf)
    flat = ~(remainder < radius) | ~np.isfinite(linear.sum(axis=0))
    if flat.any():
        linear = np.where(flat, np.where(radius < np.inf, low + radius, 0.0), linear)
    remainder, hidden = np.where(flat, radius, remainder), np.fmin(hidden, radius)
    noise = np.where(noise < np.inf, noise, 0.0) + np.zeros_like(low)
    return Enclosure(linear, remainder, low, high, noise, hidden, cause + np.zeros(len(low), int))


def exact(linear: np.ndarray, noise: float = 0.0) -> Enclosure:
    """A linear function, whose values have a relative rounding error."""
    low, high, zero = linear.min(axis=0), linear.max(axis=0), np.zeros(linear.shape[1])
    return Enclosure(
        linear, zero, low, high, noise * np.maximum(-low, high), zero, zero.astype(int)
    )


def _times(a: Any, b: Any) -> np.ndarray:
    """A product in which zero times infinity is zero."""
    product = a * b
    return np.where(np.isnan(product), 0.0, product)


def scaled(a: Enclosure, factor: float, shift: float = 0.0) -> Enclosure:
    """factor a + shift, for a factor that is not zero."""
    low, high = (factor * end + shift for end in (a.low, a.high)[:: 1 if factor > 0 else -1])
    remainder, noise, hidden = (abs(factor) * part for part in (a.remainder, a.noise, a.hidden))
    noise += _EPS * abs(shift)
    return Enclosure(factor * a.linear + shift, remainder, low, high, noise, hidden, a.cause)


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    """a + b."""
    linear, remainder, low, high, noise, hidden = (p + q for p, q in zip(a[:6], b, strict=False))
    cause = np.where(a.hidden >= b.hidden, a.cause, b.cause)
    return enclosure(linear, remainder, low, high, noise, hidden, cause)


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    """The product a b, expanded about the middles p and q of the two linear parts A and B.

    A B = q A + p B - p q + (A - p)(B - q), and a b - A B = A (b - B) + (a - A) b.
    """
    (p, dp), (q, dq) = (_middle(form.linear) for form in (a, b))
    linear = q * a.linear + p * b.linear - p * q
    remainder = dp * dq + _times(np.abs(p) + dp, b.remainder) + _times(b.size, a.remainder)
    ends = np.array([_times(s, t) for s in (a.low, a.high) for t in (b.low, b.high)])
    first, second = _times(a.hidden, b.size), _times(b.hidden, a.size)
    noise, cause = a.noise * b.size + b.noise * a.size, np.where(first >= second, a.cause, b.cause)
    return enclosure(
        linear, remainder, ends.min(axis=0), ends.max(axis=0), noise, first + second, cause
    )


def _middle(linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = linear.min(axis=0), linear.max(axis=0)
    return (low + high) / 2, (high - low) / 2


def chosen(first: np.ndarray, a: Enclosure, b: Enclosure) -> Enclosure:
    """a on the simplices of a mask, and b on the others."""
    return Enclosure(*(np.where(first, p, q) for p, q in zip(a, b, strict=True)))


def where(condition: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
    """a where a truth value is one, and b elsewhere."""
    gap = np.abs(a.linear - b.linear).max(axis=0) / 2
    remainder = gap + np.maximum(a.remainder, b.remainder)
    jump = _times(condition.hidden, 2 * (gap + remainder))
    cause = np.where(jump > 0, condition.cause, np.where(a.hidden >= b.hidden, a.cause, b.cause))
    ends = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
    hidden, noise = jump + np.maximum(a.hidden, b.hidden), np.maximum(a.noise, b.noise)
    both = enclosure((a.linear + b.linear) / 2, remainder, *ends, noise, hidden, cause)
    return chosen(condition.low > 0, a, chosen(condition.high > 0, both, b))


def positive(sign: Enclosure) -> Enclosure:
    """Whether a sign is 1."""
    low, high = np.maximum(sign.low, 0.0), np.maximum(sign.high, 0.0)
    return enclosure(0 * sign.linear, np.inf, low, high, 0.0, sign.hidden, sign.cause)


def maximum(a: Enclosure, b: Enclosure, sign: Enclosure) -> Enclosure:
    """The larger of a and b, given the sign of a - b: b + max(a - b, 0), by its secant."""
    gap = add(a, scaled(b, -1.0))
    below, above = np.maximum(-gap.low, 0.0), np.maximum(gap.high, 0.0)
    slope = above / (below + above)
    sag = slope * below / 2
    linear = slope * a.linear + (1 - slope) * b.linear + sag
    remainder = slope * a.remainder + (1 - slope) * b.remainder + sag
    hidden = np.maximum(a.hidden, b.hidden) + _times(sign.hidden > 0, np.fmin(sag, np.inf))
    ends = np.maximum(a.low, b.low), np.maximum(a.high, b.high)
    cause = np.where(sign.hidden > 0, sign.cause, gap.cause)
    both = enclosure(linear, remainder, *ends, gap.noise, hidden, cause)
    return chosen(sign.low >= 0, a, chosen(sign.high > 0, both, b))


def absolute(a: Enclosure, sign: Enclosure) -> Enclosure:
    """|a|, given the sign of a."""
    result = maximum(a, scaled(a, -1.0), sign)
    return result._replace(low=np.where(sign.low < sign.high, 0.0, result.low))


def inner_cause(a: Enclosure, number: int) -> np.ndarray:
    """The node to resolve first: that which hides most in a, or if that is slight, ``number``."""
    slight = CALIBRATION.features.inner_fraction * (a.high - a.low)
    inner = (a.hidden > slight) | (a.hidden == np.inf)
    return np.where(inner, a.cause, number)


def function(name: str, exponent: float, a: Enclosure, number: int | None) -> Enclosure:
    """A function f of one argument, as its secant over the range of a.

    Where f'' changes sign, f is within max |f''| width² / 8 of the secant. ``number`` is that of
    its node, if it can be the cause of what hides.
    """
    f = (lambda t: t**exponent) if name == "power" else ACTIONS[name]
    low, high, seen = a.low, a.high, CALIBRATION.features.resolved_exponent
    if name == "log" or (name == "power" and exponent % 1):
        low = np.maximum(low, 0.0)
    elif name == "arcsin":
        low, high = np.maximum(low, -1.0), np.minimum(high, 1.0)
    left, right, width = f(low), f(high), high - low
    least, most = np.minimum(left, right), np.maximum(left, right)
    nearest, farthest = np.abs(np.clip(0.0, low, high)), np.maximum(-low, high)
    across, steep = (low < 0) & (high > 0), np.zeros(len(low), dtype=bool)
    # A convex or concave function leaves its secant by at most twice as much as at the middle.
    shift = f((low + high) / 2) - (left + right) / 2
    shift *= 0.5 if name == "power" and exponent == 2 else 1.0
    bend = np.full(len(low), np.inf)  # A bound on the second derivative, where that changes sign.
    if name == "power":
        slope = abs(exponent) * np.maximum(nearest ** (exponent - 1), farthest ** (exponent - 1))
        if exponent < 0:
            pole = (low <= 0) & (high >= 0)
            most = np.where(pole, np.inf, most)
            least = np.where(pole, f(farthest), least)
            least = np.where(pole & (low < 0) & (exponent % 2 == 1), -np.inf, least)
            across, steep = pole, ~(-exponent * np.log(farthest / nearest) < seen / 4)
        elif exponent % 2 == 0:
            least, across = f(nearest), steep
        if exponent > PLAIN_EXPONENT:
            steep = ~(exponent * np.log(farthest / nearest) < seen)
    elif name == "sin":
        crest, trough, across = (
            np.floor((high - phase) / period) * period + phase >= low
            for phase, period in ((np.pi / 2, 2 * np.pi), (-np.pi / 2, 2 * np.pi), (0.0, np.pi))
        )
        least, most = np.where(trough, -1.0, least), np.where(crest, 1.0, most)
        slope, bend = np.ones(len(low)), np.maximum(-least, most)
    elif name in _SIGMOIDS:
        slope, bend = _SIGMOIDS[name][0](nearest), np.full(len(low), _SIGMOIDS[name][1])
        steep = width > seen / 2 * (1 + nearest * (name == "arctan"))
    elif name == "exp":
        slope, across, steep = right, steep, ~(width < seen)
    else:
        slope = 1 / (low if name == "log" else np.sqrt(1 - farthest**2))
    secant = np.where(width > 0, (right - left) / width, 0.0)
    linear = left + secant * (a.linear - low) + np.where(across, 0.0, shift)
    remainder = np.abs(secant) * a.remainder + np.where(across, bend * width**2 / 8, np.abs(shift))
    hidden, cause = _times(slope, a.hidden), a.cause
    if number is not None:
        hidden = np.where(steep, np.inf, hidden)
        cause = np.where(steep, inner_cause(a, number), cause)
    undefined = ~(width >= 0) | (least == np.inf) | (most == -np.inf)
    least, most = np.where(undefined, -np.inf, least), np.where(undefined, np.inf, most)
    noise = np.abs(secant) * a.noise + _EPS * np.maximum(np.abs(left), np.abs(right))
    return enclosure(
        linear, np.where(undefined, np.inf, remainder), least, most, noise, hidden, cause
    )
