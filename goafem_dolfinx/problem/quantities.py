"""Quantities of interest: one number q(y) for each value of the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np


class Quantity:
    """A random variable that depends on the solution. A goal is a statistic of one or more."""


@dataclass(frozen=True, eq=False)
class Integral(Quantity):
    """The integral of a differentiable expression in u, its gradient, x and the coefficient a.

    Attributes:
        integrand: Text such as ``"a * u_x^2"``, or a function that takes ``(u, x)`` or
            ``(u, x, a)`` and returns a scalar UFL expression. That may use DOLFINx constants,
            functions on the initial mesh and, on a boundary, the normal. Text may name
            parameters, and so may a function's further arguments.
        region: A material's name or tag, or a condition, as text or on a (3, n) array of points.
            Its edges need not be mesh lines. The default is the whole domain.
        boundary: Instead of a region: the name or tag of a boundary part.
        average: Divide by the measure of the region or the part.
    """

    integrand: str | Callable[..., Any]
    region: str | int | Callable[[np.ndarray], np.ndarray] | None = None
    boundary: str | int | None = None
    average: bool = False


@dataclass(frozen=True, eq=False)
class PointValue(Quantity):
    """The value of u at a point, inside the domain or on its boundary.

    With a radius r, it is the mean of u weighted by the bump exp(-r² / (r² - |x - point|²)).
    The weight has integral one over the part of the ball that lies inside the domain.
    """

    point: Sequence[float]
    radius: float | None = None


@dataclass(frozen=True, eq=False)
class Outflow(Quantity):
    """What leaves the domain through a Dirichlet or a Robin part.

    The part is a name, a tag, or one of the problem's ``DirichletBC`` where that holds.
    """

    part: Any


@dataclass(frozen=True, eq=False)
class Extreme(Quantity):
    """The greatest or the least value of u, wherever that lies, also between the nodes.

    Attributes:
        of: What to take it of, which is ``"u"``.
        region: A material's name or tag, or a condition, as for an :class:`Integral`. Its rim
            belongs to it. The default is the whole domain.
        boundary: Instead of a region: the name or tag of a boundary part.
    """

    #: The extreme is this times the maximum of this times u.
    sign: ClassVar[float]
    of: str = "u"
    region: str | int | Callable[[np.ndarray], np.ndarray] | None = None
    boundary: str | int | None = None


class Maximum(Extreme):
    """The greatest value of u over the domain, a ``region`` or a ``boundary`` part."""

    sign = 1.0


class Minimum(Extreme):
    """The least value of u over the domain, a ``region`` or a ``boundary`` part."""

    sign = -1.0


@dataclass(frozen=True, eq=False)
class Expression(Quantity):
    """A quantity of the parameters alone.

    Attributes:
        expression: Text such as ``"k1/k2"``, or a function that takes a UFL scalar for each of its
            arguments, which are named after parameters.
    """

    expression: str | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Transform(Quantity):
    """A function of one quantity, or of several. It may have kinks and jumps.

    Attributes:
        quantity: A quantity, or a sequence of them.
        function: Takes a UFL scalar for each, and returns a UFL scalar. For one quantity it may be
            text in ``q``, such as ``"q > 0.5"``. Text may name parameters, and so may a function's
            further arguments.
    """

    quantity: Quantity | Sequence[Quantity]
    function: str | Callable[..., Any]
