"""What every kind of quantity makes of a solution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.envelope import Envelope
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.space import Space

#: Of a sum's size: some thousands of units in the last place.
ROUNDING = 1e-12
#: A sum that is short, or does not hold the level of u, loses only this share of that.
SHORT_SUM = 1e-2


class QuadratureLevel(NamedTuple):
    """The levels of quadrature in space and in the parameters. Each step doubles the points."""

    spatial: int = 0
    parametric: int = 0


class Remainder(NamedTuple):
    """What an error of u does to an integral, beyond the first order."""

    by_root: np.ndarray  #: The mean effect, on each initial cell of this rank.
    by_index: np.ndarray  #: The share of each of the error's indices in it.
    largest: float  #: The effect at the worst value of the parameters.
    gain: float  #: The error's mean gain at the kinks that are reached.


#: Takes an error's dependence on y, and the sizes of its value and of its gradient on each initial
#: cell of this rank. Collective.
type Evaluation = Callable[[Envelope, np.ndarray], Remainder]


@dataclass(frozen=True, eq=False)
class Expanded:
    """A quantity of one solution.

    Attributes:
        expansion: q(y), the same on every rank.
        derivative: Takes a random variable c on its first indices to the load v ↦ E[c q'(u) v],
            which is right at least on those. Collective.
        size: How large q would be if nothing in it cancelled, which sets its rounding error.
        curvature: For each initial cell of this rank, (c0, c1, c2) such that the second-order
            change of q is about the integral of c0 e² + 2 c1 |e| |grad e| + c2 |grad e|² at most.
        projection_error: The spatial error, in q's mean and in the rest, that a higher level cuts.
        quadrature_error: The two errors of spatial quadrature, which only finer meshes reduce.
        improvable: Whether a higher level, in space and in the parameters, would change anything.
        misfit: The root mean square of what the expansion leaves of sampled values.
        sampling_error: The error of its mean, where successive levels may not show it.
        remainder: For an integrand with kinks or steps, which its curvature does not describe.
        near_kinks: For such an integrand, takes a random variable c to the loads of E[c m], with
            m a mean of u (key 0) or of its gradient (key 1) where a kink is nearest. Collective.
        omitted: What its formula gives past the active indices, if that is left out of q because
            the details' errors would mostly cancel it.
        is_flow: Whether ``size`` is a sum of flows, which no constant in u changes.
    """

    expansion: Expansion
    derivative: Callable[[Expansion], Load]
    size: float = 0.0
    curvature: np.ndarray | None = None
    projection_error: tuple[float, float] = (0.0, 0.0)
    quadrature_error: tuple[float, float] = (0.0, 0.0)
    improvable: tuple[bool, bool] = (False, False)
    misfit: float = 0.0
    sampling_error: float = 0.0
    remainder: Evaluation | None = None
    near_kinks: Callable[[Expansion], dict[int, Load]] = lambda _: {}
    omitted: Expansion | None = None
    is_flow: bool = False

    @property
    def rounding(self) -> np.ndarray:
        """About what rounding leaves in q's mean, and in the rest.

        The other coefficients of u do not hold its level, so their long sums lose far less.
        Values of q are the mean plus the rest, and are no finer than the mean's last place.
        """
        factors = np.array([1.0, 1.0 if self.is_flow else SHORT_SUM])
        return ROUNDING * self.size * factors + 1e-15 * abs(self.expansion.mean)


#: A quantity of one function, at any quadrature level. Collective.
type Expanding = Callable[[QuadratureLevel], Expanded]


class Expander(ABC):
    """A kind of quantity on one discretisation. ``functional.expander_of`` chooses the kind."""

    #: Whether the expansion lacks all coefficients but the mean.
    is_mean_only = False

    @abstractmethod
    def __call__(self, space: Space, u: np.ndarray, rest: np.ndarray | float = 0.0) -> Expanding:
        """The quantity of u. ``rest`` is what rounding has dropped from u. Collective."""


def error_multiples() -> tuple[float, ...]:
    """The multiples n of an estimated error at which a goal is tried.

    Each counts with 1 / n² of its remainder: Chebyshev's bound on the odds of so large an error.
    """
    most = CALIBRATION.goals.error_multiple
    return -most, -1.0, 1.0, most


def curvature_bounds(hessian: np.ndarray) -> np.ndarray:
    """(c0, c1, c2) from the sizes of second derivatives by (u, grad u), in the last two axes."""
    mixed = np.linalg.norm(hessian[..., 0, 1:], axis=-1)
    return np.stack([hessian[..., 0, 0], mixed, hessian[..., 1:, 1:].sum(-1).max(-1)], axis=-1) / 2
