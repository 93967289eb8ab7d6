"""A random field with a given mean, standard deviation and covariance."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.chaos.distributions import Uniform
from goafem_dolfinx.expressions.formula import Formula, power
from goafem_dolfinx.fields import arguments, text
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.covariance import COVARIANCES
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.eigenfunctions import Eigenfunctions, affordable, eigenfunctions
from goafem_dolfinx.fields.expansion import Modes, rounded_down
from goafem_dolfinx.fields.finer_modes import Grids
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.random_field import RandomField, distributions, term_count
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place

_MAX_TERMS = 300  # The dense eigenproblem for so many takes some seconds.

#: Makes a field of some eigenfunctions and the share of the variance that they hold.
type Binder = Callable[[Eigenfunctions, float], BoundField]


@dataclass(frozen=True, eq=False)
class KarhunenLoeveField(RandomField):
    """a(x, y) = mean(x) + std(x) times the sum of sqrt(lambda_m) phi_m(x) (y_m - E y_m) / sd(y_m).

    lambda_m and phi_m are the leading eigenpairs of the correlation function on the problem's
    domain. With r the Euclidean distance in units of ``length``, that function is exp(-r) for
    ``"exponential"``, exp(-r² / 2) for ``"gaussian"``, and 2^(1 - nu) / Gamma(nu) s^nu K_nu(s)
    with s = sqrt(2 nu) r for ``"matern"``.

    Attributes:
        mean: A value: the expected value of a, under any distribution.
        covariance: ``"exponential"``, ``"gaussian"`` or ``"matern"``.
        std: A value: the standard deviation of a, under any distribution, before the expansion
            is cut. The terms that are kept are not scaled up for those that are cut.
        length: The correlation length, or one for each axis.
        terms: How many terms to keep, at most 300.
        captured: In place of ``terms``: keep the fewest that hold this share of the variance.
        smoothness: Matérn's nu, from 0.1 to 100. By default 1.5.
        distribution: The distribution of all y_m, or a list with one for each.
    """

    mean: Any
    covariance: str
    std: Any
    length: float | Sequence[float]
    terms: int | None = None
    captured: float | None = None
    smoothness: float | None = None
    distribution: Any = field(default_factory=Uniform)

    def __post_init__(self) -> None:
        self._store(**vars(Correlation.of(self)), distribution=distributions(self.distribution))

    def _value_names(self) -> tuple[str, ...]:
        return "mean", "std"

    def bind(
        self, mesh: InitialMesh, parameters: int = 0, named: Named | None = None
    ) -> BoundField:
        mean, std = self.data(mesh, named)

        def bound(basis: Eigenfunctions, captured: float) -> BoundField:
            terms = len(basis.eigenvalues)
            laws = arguments.one_each(self.distribution, terms, parameters)
            modes = SplineModes(mesh, basis, np.sqrt([law.variance for law in laws[:terms]]), std)
            return BoundField(mesh, mean, modes, laws, True, captured, named)

        return Correlation.of(self).expanded(mesh, bound, False)


@dataclass(frozen=True)
class Correlation:
    """A correlation function and where to cut its expansion, as in a ``KarhunenLoeveField``."""

    covariance: str
    length: float | tuple[float, ...]
    terms: int | None
    captured: float | None
    smoothness: float | None

    @classmethod
    def of(cls, given: Any, is_cut: bool = True) -> "Correlation":
        """The attributes of these names of a random field, checked and with their text read."""
        name = text.choice(given.covariance, COVARIANCES, "coefficient.covariance", "covariance")
        length = given.length.tolist() if isinstance(given.length, np.ndarray) else given.length
        key = "coefficient.length"
        if isinstance(length, list | tuple):
            length = tuple(text.number(*entry) for entry in text.entries(length, key))
        else:
            length = text.number(length, key)
        if (np.array(length) <= 0).any():
            raise InputError(f"{key}: give positive numbers, not {brief(length)}.")
        terms, captured, nu = given.terms, given.captured, given.smoothness
        if is_cut and name == "spherical":
            raise InputError(
                "coefficient.covariance: the spherical one is only for a lognormal field with its "
                "whole variance. Remove terms and captured, or choose another covariance."
            )
        if is_cut and (terms is None) == (captured is None):
            raise InputError(
                "coefficient.terms: say where to cut the expansion with either terms or captured, "
                "such as terms = 10 or captured = 0.9, but not both."
            )
        if terms is not None:
            terms = term_count(terms, _MAX_TERMS)
        elif is_cut and not 0 < (captured := text.number(captured, "coefficient.captured")) < 1:
            raise InputError(
                f"coefficient.captured: give a share between 0 and 1, such as 0.9, not {captured}."
            )
        if nu is not None and name != "matern":
            raise InputError(
                f"coefficient.smoothness: the {name} covariance has none. Remove it, or choose "
                'covariance = "matern".'
            )
        if nu is not None and not 0.1 <= (nu := text.number(nu, "coefficient.smoothness")) <= 100:
            raise InputError(
                f"coefficient.smoothness: give a number from 0.1 to 100, not {nu:g}. "
                'Beyond 100, choose covariance = "gaussian".'
            )
        return cls(name, length, terms, captured, nu)

    def expanded(self, mesh: InitialMesh, bound: Binder, is_normal: bool) -> BoundField:
        """The field that ``bound`` makes of the modes and their share of the variance. Collective.

        The field ``is_normal`` if rotating the modes among themselves changes no goal.
        """
        lengths = self.lengths_on(mesh)
        smoothness = self.smoothness or COVARIANCES[self.covariance]
        basis = _on_first_rank(mesh, lambda: self._expand(mesh, lengths, smoothness))
        grids = Grids(mesh, lengths, smoothness, basis, is_normal)
        return _GridModes(mesh, grids, bound).field(basis)

    def lengths_on(self, mesh: InitialMesh) -> np.ndarray:
        """The length along each axis of a mesh."""
        lengths, extent = np.atleast_1d(self.length), np.ptp(mesh.x, axis=0)
        if len(lengths) not in (1, mesh.dim):
            raise InputError(
                f"coefficient.length: give one number, or {mesh.dim} in {mesh.dim}D, "
                f"not {len(lengths)}."
            )
        if (lengths < 1e-6 * extent).any():
            raise InputError(
                f"coefficient.length: {brief(self.length)} is less than a millionth of the domain, "
                f"whose sides are {place(extent)}. Give it in the units of the mesh."
            )
        return np.minimum(lengths, 1e30 * extent)

    def _expand(self, mesh: InitialMesh, lengths: np.ndarray, smoothness: float) -> Eigenfunctions:
        if self.captured is None:
            return eigenfunctions(mesh, lengths, smoothness, self.terms or 0)
        for count in (affordable(mesh.dim), _MAX_TERMS):
            basis = eigenfunctions(mesh, lengths, smoothness, count)
            sums = np.cumsum(basis.eigenvalues)
            if sums[-1] >= self.captured:
                terms = int(np.argmax(sums >= self.captured)) + 1
                return Eigenfunctions(
                    basis.grid, basis.coefficients[:, :terms], basis.eigenvalues[:terms]
                )
            if sums[-1] + (_MAX_TERMS - count) * basis.eigenvalues[-1] < self.captured:
                break
        raise InputError(
            f"coefficient.captured: {self.captured} needs more than the {_MAX_TERMS} terms that "
            f"are allowed; {count} terms hold {rounded_down(sums[-1])} of the variance. Ask for "
            "less, or choose a longer length or a smoother covariance."
        )


def _on_first_rank[T](mesh: InitialMesh, compute: Callable[[], T]) -> T:
    """Compute on one thread of one rank, so that the modes are always the same to the last bit."""
    result = None
    with together(mesh.comm):
        if mesh.comm.rank == 0:
            with threadpool_limits(1):
                result = compute()
    return mesh.comm.bcast(result)


class _GridModes:
    """The modes of one grid, with the way to those of others: a ``ComputedModes``."""

    first: BoundField

    def __init__(self, mesh: InitialMesh, grids: Grids, bound: Binder) -> None:
        self._mesh, self._grids, self._bound, self._number = mesh, grids, bound, 0
        self._pair = cache(lambda number: _on_first_rank(mesh, lambda: grids.pair(number)))
        self._other = cache(lambda number: (p := self._pair(number)) and bound(p.other, 1.0))

    def field(self, basis: Eigenfunctions) -> BoundField:
        result = self._bound(basis, min(float(basis.eigenvalues.sum()), 1.0))
        result.splines, self.first = self, self.first if self._number else result
        return result

    @property
    def factor(self) -> float:
        return self._grids.factor(self._number)

    def other(self) -> BoundField | None:
        return self._other(self._number)

    def finer(self, factor: float) -> BoundField | None:
        result, pair = copy.copy(self), self._pair(self._number)
        assert pair is not None
        wanted = pair.distance / factor
        while pair.distance > wanted:
            if (following := self._pair(result._number + 1)) is None:
                break
            result._number, pair = result._number + 1, following
        return result.field(pair.used) if result._number > self._number else None


class SplineModes(Modes):
    """The modes std sqrt(lambda_m) phi_m, over some divisors."""

    def __init__(
        self,
        mesh: InitialMesh,
        basis: Eigenfunctions,
        divisors: np.ndarray | float,
        std: CoefficientFunction,
    ) -> None:
        coefficients, self._placed = basis.coefficients / divisors, mesh.curved
        self._grid, self._coefficients, self._std = basis.grid, coefficients, std
        self._last: tuple[np.ndarray, np.ndarray] = (np.zeros(0), coefficients[:, :0])
        self.key, self.head = std.key, coefficients.shape[1]
        self.terms = self.head

    def mode(self, m: int) -> CoefficientFunction:
        spline = Formula(
            "smooth", (), lambda *at: self._splines(self._coefficients[:, [m]], *at)[0]
        )
        return CoefficientFunction(self.key, super().mode(m).rule, spline * self._std.formula)

    def square(self) -> CoefficientFunction:
        def splines(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return np.square(self._splines(self._coefficients, x, cells)).sum(axis=0)

        formula = Formula("smooth", (), splines) * power(self._std.formula, 2)
        return CoefficientFunction(self.key, super().square().rule, formula)

    def evaluate(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        std = self._std(x, cells)
        if std.min() < 0:
            where = place(x[: len(self._grid.counts), std.argmin()])
            raise InputError(f"{self.key}: it is {std.min():.4g} at {where}. Make it at least 0.")
        # Callers ask for the same modes on chunk after chunk.
        if not np.array_equal(modes, self._last[0]):
            self._last = modes.copy(), self._coefficients.take(modes, axis=1)
        values = self._splines(self._last[1], x, cells)
        values *= std
        return values

    def _splines(self, coefficients: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._grid.evaluate(coefficients, self._placed(x, cells))

    def advice(self, factor: float) -> str:
        advice, std = f"Multiply std by less than {rounded_down(factor)}", self._std.per_cell
        if std is not None and np.ptp(std) == 0:
            advice += f", to below {rounded_down(factor * std[0])}"
        return advice + (f", keep fewer than {self.head} terms" if self.head > 1 else "")
