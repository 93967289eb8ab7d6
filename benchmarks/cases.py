"""A benchmark problem as plain data, which the solver and the reference solves both read.

Positions are given in the unit square or cube, which ``Case.lengths`` stretches to the domain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl

SIDES = {
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}

#: Functions of u, its gradient and the coefficient, each of them scaled to a size of about one.
INTEGRANDS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "linear": lambda u, du, a: u,
    "quadratic": lambda u, du, a: u**2,
    "gradient": lambda u, du, a: ufl.inner(du, du),
    "convection": lambda u, du, a: u * du[0],
    "flux": lambda u, du, a: a * du[0],
    "dissipation": lambda u, du, a: a * ufl.inner(du, du),
    "quartic": lambda u, du, a: u**4,
    "exponential": lambda u, du, a: ufl.exp(u),
    "area": lambda u, du, a: ufl.sqrt(1 + ufl.inner(du, du)),
}


@dataclass(frozen=True)
class Box:
    """The points between two corners."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """Whether each column of ``t`` lies inside."""
        return (np.clip(t.T, self.low, self.high) == t.T).all(axis=1)


@dataclass(frozen=True)
class Shape:
    """A function of at most ``amplitude`` in size.

    A ``wave`` is the product of cos(pi (widths t + centre)) over the axes, a ``bump`` is a
    Gaussian, a ``patch`` is constant on a box, and a ``constant`` is so everywhere.
    """

    kind: str
    amplitude: float
    centre: tuple[float, ...] = ()
    widths: tuple[float, ...] = ()

    @property
    def box(self) -> Box:
        """The support of a patch."""
        centre, widths = np.array(self.centre), np.array(self.widths)
        return Box(tuple(centre - widths), tuple(centre + widths))

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """The values at the columns of ``t``."""
        if self.kind == "wave":
            return self.amplitude * np.cos(np.pi * (t.T * self.widths + self.centre)).prod(axis=1)
        if self.kind == "bump":
            return self.amplitude * np.exp(-(((t.T - self.centre) / self.widths) ** 2).sum(axis=1))
        return self.amplitude * (self.box(t) if self.kind == "patch" else np.ones(t.shape[1]))


@dataclass(frozen=True)
class Target:
    """A goal.

    Attributes:
        quantity: A key of ``INTEGRANDS``, or ``point``, ``outflow`` or ``energy`` (no goal).
        statistic: ``mean``, ``second-moment``, ``variance``, ``std``, ``exceedance`` (the mean of
            a logistic function), ``margin`` (mean + 3 std) or ``ratio`` (variance / second moment).
        region: Where an integrand is averaged, if not on a side or the whole domain.
        side: The boundary part of an integrand or an outflow.
        point: The centre of a point value.
        radius: Its radius, as a share of the shortest length.
    """

    quantity: str
    statistic: str = "mean"
    region: Box | None = None
    side: str | None = None
    point: tuple[float, ...] = ()
    radius: float = 0.0


@dataclass(frozen=True)
class Scales:
    """Sizes that keep a nonlinear goal in a sensible range. A rough solve supplies them.

    Attributes:
        u: The size of the solution.
        threshold: The value of the quantity whose exceedance is the goal.
        width: That of the logistic function around the threshold.
    """

    u: float = 1.0
    threshold: float = 0.0
    width: float = 1.0


@dataclass(frozen=True)
class Case:
    """A problem with the coefficient a = k (1 + y_1 modes[0] + y_2 modes[1] + ...).

    Attributes:
        seed: What it was drawn from.
        domain: ``box``; ``lshape``, without the first two coordinates both below 1/2; or ``slit``,
            cut from the left side to the centre. The further boundary is the part ``notch``.
        lengths: The sides of the bounding box.
        mesh: ``structured``, ``perturbed`` or ``delaunay``.
        divisions: Cells of the initial mesh along a side.
        conductivity: The value k, outside the inclusion.
        inclusion: The second material.
        contrast: The factor on k in it.
        modes: One for each parameter.
        distributions: Likewise: ``("uniform",)``, ``("beta", alpha, beta)`` or ``("normal", s)``.
        source: The right-hand side.
        source_modes: None, or one for each parameter.
        dirichlet: The value of u, which is one smooth function.
        fixed: The parts on which it holds.
        neumann: The value of a du/dn.
        loaded: The parts on which that holds.
        target: The goal.
        scales: Its scales.
    """

    seed: int
    domain: str
    lengths: tuple[float, ...]
    mesh: str
    divisions: int
    conductivity: float
    inclusion: Box | None
    contrast: float
    modes: tuple[Shape, ...]
    distributions: tuple[tuple[Any, ...], ...]
    source: Shape
    source_modes: tuple[Shape, ...]
    dirichlet: Shape
    fixed: tuple[str, ...]
    neumann: Shape
    loaded: tuple[str, ...]
    target: Target
    scales: Scales = Scales()

    @property
    def dim(self) -> int:
        """The dimension of the domain."""
        return len(self.lengths)

    def unit(self, x: np.ndarray) -> np.ndarray:
        """Points of the domain, shape (3, n), in the unit square or cube."""
        return x[: self.dim] / np.array(self.lengths)[:, None]

    def on(self, part: str, t: np.ndarray) -> np.ndarray:
        """Which boundary facets belong to a part, given their midpoints as columns."""
        if part == "notch":
            return (np.abs(t - 0.5) < 0.5 - 1e-12).all(axis=0)
        axis, end = divmod(SIDES[self.dim].index(part), 2)
        return np.abs(t[axis] - end) < 1e-12

    def __str__(self) -> str:
        target = self.target
        where = target.side or ("region" if target.region else "")
        modes = " ".join(f"{mode.kind}:{mode.amplitude:.2f}" for mode in self.modes)
        return (
            f"{self.dim}D {self.domain}, {self.mesh} {self.divisions}, "
            f"contrast {self.contrast:.3g}, {modes}, "
            f"{target.statistic} of {target.quantity} {where}"
        ).strip()
