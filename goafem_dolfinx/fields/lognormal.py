"""A random field whose logarithm is Gaussian."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.chaos.distributions import Uniform
from goafem_dolfinx.chaos.germs import Normal
from goafem_dolfinx.chaos.indices import CouplingMatrices, Indices
from goafem_dolfinx.expressions.formula import Formula, Rule, lifted, node
from goafem_dolfinx.expressions.tracing import SymbolicPoints
from goafem_dolfinx.fields import text
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction, cellwise, combined, product
from goafem_dolfinx.fields.eigenfunctions import Eigenfunctions
from goafem_dolfinx.fields.expansion import Listed, Modes
from goafem_dolfinx.fields.karhunen_loeve import Correlation, SplineModes
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.random_field import RandomField, listed_modes
from goafem_dolfinx.fields.ranges import require_sign
from goafem_dolfinx.fields.whole import WholeField, measurements_of
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.rules import physical

#: Fourth moments grow like exp(8 σ²), which is 1e55 here, and units use up much of the rest.
MAX_LOG_STD = 4.0
_EXPANDED = ("covariance", "log_std", "log10_std", "length", "terms", "captured", "smoothness")
_OF_THE_WHOLE = ("angle", "measurements")


@dataclass(frozen=True, eq=False)
class LognormalField(RandomField):
    """a(x, y) = median(x) exp(y_1 g_1(x) + y_2 g_2(x) + ...), with independent standard normal y_m.

    The g_m are ``modes``, or the Karhunen-Loève expansion of ln a for a ``covariance``. With
    neither ``terms`` nor ``captured``, nothing is cut off: the field keeps its whole variance.

    Attributes:
        median: A value, which may name parameters. The mean of a is exp(Σ g_m² / 2) times that.
        modes: A list of values. A mode is zero in the materials that its dict leaves out.
        covariance: The covariance of ln a: ``"exponential"``, ``"gaussian"`` or ``"matern"``; for
            the whole field also ``"spherical"``.
        log_std: A value: the standard deviation of ln a, before the expansion is cut.
        log10_std: In place of ``log_std``: the standard deviation of log10 a.
        length: The correlation length of ln a. This and the rest are as for a
            :class:`KarhunenLoeveField`.
        terms: How many terms to keep.
        captured: In place of ``terms``: the share of the variance of ln a to keep.
        smoothness: Matérn's nu.
        angle: For the whole field, turns the axes of ``length`` anticlockwise about z, in degrees.
        measurements: For the whole field, values of a that it takes: each ``{"at": point, "value":
            number}``, or the path of a CSV file with the columns x, y, in 3D z, and value.
    """

    median: Any = 1.0
    modes: Sequence[Any] = ()
    _: KW_ONLY
    covariance: str | None = None
    log_std: Any = None
    log10_std: Any = None
    length: float | Sequence[float] | None = None
    terms: int | None = None
    captured: float | None = None
    smoothness: float | None = None
    angle: float | None = None
    measurements: Any = None

    def __post_init__(self) -> None:
        self._store(modes=listed_modes(self.modes))
        given = [name for name in (*_EXPANDED, *_OF_THE_WHOLE) if getattr(self, name) is not None]
        if given and self.modes:
            raise InputError(
                f"coefficient.{given[0]}: this has no meaning beside modes. Remove one of the two."
            )
        if self.modes:
            return
        for name in ("covariance", "length"):
            if name not in given:
                raise InputError(
                    f"coefficient.{name if given else 'modes'}: this is missing. A lognormal field "
                    "needs modes, or a Karhunen-Loève expansion with covariance, length and "
                    "log_std. For one uncertain number, name a lognormal parameter."
                )
        if (self.log_std is None) == (self.log10_std is None):
            raise InputError(
                "coefficient.log_std: give either log_std, the standard deviation of the natural "
                "logarithm, or log10_std, that of the decimal one."
            )
        for name in (name for name in _OF_THE_WHOLE if name in given and self._is_cut):
            raise InputError(
                f"coefficient.{name}: this is only for a field with its whole variance. Remove "
                "terms and captured."
            )
        # Stored signatures hold the name of the covariance as it was given.
        self._store(**vars(Correlation.of(self, self._is_cut)) | {"covariance": self.covariance})
        if self.angle is not None:
            self._store(angle=text.number(self.angle, "coefficient.angle"))
        if self.measurements is not None:
            self._store(measurements=measurements_of(self.measurements))

    @property
    def _is_cut(self) -> bool:
        return (self.terms, self.captured) != (None, None)

    def _value_names(self) -> tuple[str, ...]:
        spread = "log10_std" if self.log_std is None else "log_std"
        return "median", "modes" if self.modes else spread

    def bind(
        self, mesh: InitialMesh, parameters: int = 0, named: Named | None = None
    ) -> BoundField:
        median, *rest = self.data(mesh, named)
        if self.modes:
            return BoundLognormal(mesh, median, Listed(rest), None, named)
        unit = 1.0 if self.log10_std is None else 1 / math.log(10)
        if not self._is_cut:
            return self._whole(mesh, median, combined(rest, [1 / unit], mesh, None), named)

        def bound(basis: Eigenfunctions, captured: float) -> BoundField:
            return BoundLognormal(
                mesh, median, SplineModes(mesh, basis, unit, rest[0]), captured, named
            )

        return Correlation.of(self).expanded(mesh, bound, not parameters)

    def _whole(
        self,
        mesh: InitialMesh,
        median: CoefficientFunction,
        std: CoefficientFunction,
        named: Named | None,
    ) -> BoundField:
        """The median, with one idle parameter that numbers the realisations in a result."""
        require_sign(std, Named(), mesh, "the standard deviation")
        idle = Listed([cellwise(np.zeros(len(mesh.cells)), std.key)])
        result = BoundField(mesh, median, idle, [Uniform()], named=named)
        lengths = Correlation.of(self, False).lengths_on(mesh)
        with together(mesh.comm):
            result.whole = WholeField.of(mesh, self, lengths, median, std)
            largest = std(
                physical(mesh.x[mesh.cells].mean(axis=1)), np.arange(len(mesh.cells))
            ).max()
        result.log_std = math.hypot(result.log_std, largest)
        return result


class BoundLognormal(BoundField):
    """a = (a_0 + Σ ξ_m a_m) exp(Σ y_m g_m): first the named m, then those in ``exponential``.

    ``expected`` and the named modes include the factor E[exp(Σ y_m g_m)] = exp(Σ g_m² / 2). The
    mode of an exponential m is ``expected`` times g_m, which is E[a y_m]. ``mean`` is a_0 alone.
    """

    def __init__(
        self,
        mesh: InitialMesh,
        median: CoefficientFunction,
        exponents: Modes,
        captured: float | None,
        named: Named | None,
    ) -> None:
        self._exponents, self._variance = exponents, exponents.square()
        super().__init__(
            mesh, median, Listed([]), [Normal()], False, captured, named, self._variance
        )
        self.exponential = range(self.named, self.named + exponents.head)
        self.terms, self._median = self.exponential.stop, self.expected
        self._factor = _root_exponential(self._variance)
        self.expected = product(self._factor, self._median)

    def exponent(self, m: int) -> CoefficientFunction:
        if m not in self.exponential:
            return self._zero
        return self._exponents.mode(m - self.named)

    def exponents(
        self, modes: Sequence[int] | np.ndarray, x: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        wanted = np.asarray(modes, dtype=np.int64)
        if isinstance(x, SymbolicPoints) and len(wanted):
            return np.vstack([self.exponent(m)(x, cells) for m in wanted.tolist()])
        return self._exponents.padded(wanted - self.named, x, cells)

    def factor(self, y: np.ndarray) -> CoefficientFunction:
        weights, modes = y[self.exponential], [self.exponent(m) for m in self.exponential]
        if self._exponents.cellwise:
            return cellwise(np.exp(weights @ [g.per_cell for g in modes]), self._variance.key)

        def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return np.exp(self._exponents.combination(weights + 1e-300, x, cells))

        formula = sum(
            (g.formula * float(w) for g, w in zip(modes, weights, strict=True)), lifted(0)
        )
        return _exponential(self._variance.key, rule, formula)

    def couplings(self, test: Indices, trial: Indices) -> CouplingMatrices:
        matrices = super().couplings(test, trial)
        return matrices.take(matrices.parameter < self.named)

    def _mode(self, m: int) -> CoefficientFunction:
        if m in self.exponential:
            return product(self.exponent(m), self.expected)
        return product(self._factor, super()._mode(m))

    def _evaluate(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        values = self.exponents(modes, x, cells) * self._median(x, cells)
        if (is_named := modes < self.named).any():
            values[is_named] = self._expansion.padded(modes[is_named], x, cells)
        return values * self._factor(x, cells)


def _root_exponential(variance: CoefficientFunction) -> CoefficientFunction:
    """exp(variance / 2). Its logarithm is at most 8, so it forms no spike of its own."""
    if variance.per_cell is not None:
        return cellwise(np.exp(np.minimum(variance.per_cell, MAX_LOG_STD**4) / 2), variance.key)

    def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.exp(variance(x, cells) / 2)

    return _exponential(variance.key, rule, variance.formula * 0.5)


def _exponential(key: str, rule: Rule, exponent: Formula) -> CoefficientFunction:
    if exponent.is_plain and not exponent.is_sampled:
        return CoefficientFunction(key, rule, Formula("smooth", (), rule))
    return CoefficientFunction(key, rule, node("exp", exponent))
