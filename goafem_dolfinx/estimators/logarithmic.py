"""How parameters that act on the logarithm of a coefficient amplify the errors that are solved for.

These are lognormal and log-uniform ones, and those of a lognormal field. They link all degrees,
with signs that cancel, so the worst signs of ``zones.py`` would overstate errors a hundredfold. But
the matrix of a / ā over a downward closed set is UᵀU, with U triangular (Cholesky). In that basis
the squared error is a sum of surpluses t_κ², one for each missing index κ, and the residual of a
detail that keeps the set closed is just its t_κ, times U's diagonal. What is left to model is how
the surpluses go on past the details.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from scipy.special import eval_laguerre, i0

from goafem_dolfinx.chaos.distributions import Distribution, Uniform
from goafem_dolfinx.chaos.germs import LogNormal, LogUniform, Normal
from goafem_dolfinx.chaos.indices import Distributions, Indices, Links, links
from goafem_dolfinx.estimators.strengths import Sample
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.operator import Term

_SLOWEST = 0.8  # Surpluses are taken to fall at least by this factor, after their peak.
_STEPS = 24  # So many degrees past a detail are summed.
_NODES = 24
#: Under a smooth exponent, u is a mixture of many poles, whose zeros seldom coincide.
_SMOOTH = 0.1
#: An error in the diffusion may be a mixture of parts that each lie in one zone, where θ is one.
_MIXED = 4.0


@dataclass(frozen=True, eq=False)
class Logarithmic:
    """The same on every rank.

    Attributes:
        distributions: Those of all parameters.
        parameters: The logarithmic ones.
        variances: For each term, initial cell and parameter, λ = ln E[ā / a] if that one alone
            varies. For a lognormal coefficient, it is the variance of ln a.
        means: For each initial cell and parameter, the mean slope of the diffusion's ln a.
        rates: For each parameter, how fast its germ changes the logarithm of a contrast.
        zonal: For each, how far to expect the zeros of a few zones in series.
        named: Which are lognormal ones that the user has named, and not those of a field.
    """

    distributions: Distributions
    parameters: np.ndarray
    variances: list[np.ndarray]
    means: np.ndarray
    rates: np.ndarray
    zonal: np.ndarray
    named: np.ndarray

    @classmethod
    def of(cls, samples: Sequence[Sample], parameters: np.ndarray) -> "Logarithmic":
        """From a sample of each term."""
        field = samples[0].term.field
        assert isinstance(field, BoundField)
        variances, means, rates = [], [], np.zeros(len(parameters))
        for sample in samples:
            s = sample.strengths(parameters)
            squares = s**2
            for j, m in enumerate(parameters.tolist()):
                if m in field.exponential:
                    spread = np.sqrt(np.cov(s[:, j], aweights=sample.weights, ddof=0))
                    rates[j] = max(rates[j], 2 * spread, np.abs(s[:, j]).max())
                else:
                    law = field.distribution(m)
                    squares[:, j], rates[j] = _log_inverse(law, s[:, j]), _rate(law)
                    s[:, j] *= _slope(law)
            variances.append(sample.means(squares))
            means.append(sample.means(s))
        zonal = np.where(np.isin(parameters, smooth_exponents(field)), _SMOOTH, 1.0)
        named = [isinstance(field.distribution(m), LogNormal) for m in parameters.tolist()]
        kinds = zonal, np.array(named, dtype=bool) & ~np.isin(parameters, field.exponential)
        return cls(field.distribution, parameters, variances, means[0], rates, *kinds)

    def __bool__(self) -> bool:
        return bool(len(self.parameters))

    @property
    def totals(self) -> np.ndarray:
        """On each initial cell, ln E[ā / a] for all parameters together, in the worst term."""
        return np.max([own.sum(axis=1) for own in self.variances], axis=0)

    @property
    def peaks(self) -> np.ndarray:
        """Each parameter's largest λ."""
        return np.max([table.max(axis=0) for table in self.variances], axis=0)

    @property
    def lower(self) -> np.ndarray:
        """The named lognormal parameters that stand in a reaction or an h, but not in a."""
        return self.named & ~self.variances[0].any(axis=0)

    def ratios(self, degrees: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """ρ_k = t_k² / t_(k-1)², for degrees k >= 1 along a last axis of the parameters."""
        poles = self._poles(degrees, self.rates) * (degrees > 1) * (variances > 0)
        return np.maximum(self._entire(degrees, variances), poles)

    def _entire(self, degrees: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """That where u is like a or 1 / a. For a normal germ it is λ / k."""
        k = np.maximum(degrees, 1)
        return np.where(self._bounded, 3 * variances / (4 * k**2 - 1), variances / k)

    def _poles(self, degrees: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """That where two places in series differ by the factor exp(r y).

        Then u has poles at the distance π / r from the real axis. The polynomials grow there by
        x + sqrt(1 + x²) with each degree, where x is that distance over 2 β_k of their recurrence.
        """
        widths = np.where(self._bounded, 1.0, 2 * np.sqrt(np.maximum(degrees, 1)))
        x = np.pi / (np.maximum(rates, 1e-9) * widths)
        return np.minimum((x + np.hypot(1, x)) ** -2, _SLOWEST)

    def tails(self, details: Indices, active: Indices, variances: np.ndarray) -> np.ndarray:
        """For each detail, the surpluses of all the indices that it stands for, over its own.

        Along one parameter they sum to 1 + ρ_(k+1) (1 + ρ_(k+2) (...)). The next index that way may
        lie above n - 1 other missing ones too, and then this detail takes the n-th root.
        """
        degrees, width = self._degrees(details), self.parameters[-1] + 1
        sums = np.ones(degrees.shape)
        for step in range(_STEPS, 0, -1):
            sums = 1 + self.ratios(degrees + step, variances) * sums
        steps = Indices.units(self.parameters).keys
        rows, columns = np.nonzero(details.padded(width))
        parents = details.keys[rows] - Indices.units(columns).keys
        missing = active.find(parents[:, None] + steps) < 0
        shared = np.ones(degrees.shape)
        np.add.at(shared, rows, missing & (columns[:, None] != self.parameters))
        return np.exp((np.log(sums) / shared).sum(axis=1))

    def own_shares(self, details: Indices, active: Indices, variances: np.ndarray) -> np.ndarray:
        """The share of each detail's squared residual that counts as a surplus.

        Where its parent in a parameter is missing too, the residual holds the surpluses below it,
        times U. Divided by the diagonal of UᵀU, those count about once in all. For a normal germ,
        that is L_k(-λ) in the share of the error that lies in the parameter's zone.
        """
        keys = details.keys[:, None] - Indices.units(self.parameters).keys
        degrees = self._degrees(details).astype(int) * (active.find(keys) < 0) * ~self._bounded
        inside = self.peaks + 1e-300
        diagonals = 1 + variances / inside * (eval_laguerre(degrees, -inside) - 1)
        return 1 / diagonals.prod(axis=1)

    def diagonals(self, indices: Indices, variances: np.ndarray) -> np.ndarray:
        """A little less than E[P_κ² a / ā], for variances of shape ([indices,] n, parameters).

        For normal germs that is the product of the L_k(-λ), and about I_0(2 √(Σ k λ)) or more. The
        power 3/4 keeps below it at low degrees, and allows for indices that are missing above.
        """
        degrees = self._degrees(indices) * ~self._bounded
        return i0(2 * np.sqrt(variances @ degrees[..., None])[..., 0]) ** 0.75

    def pivots(self, details: Indices, variances: np.ndarray) -> np.ndarray:
        """One over the square of U's diagonal at each detail.

        That is one for a normal germ. For a uniform one it tends to the arithmetic mean of a over
        the geometric (Szegő), which is exp(λ / 2).
        """
        return np.exp(((self._degrees(details) > 0) * self._bounded * variances).sum(axis=1) / 2)

    def stiffening(self, details: Indices, active: Indices, variances: np.ndarray) -> np.ndarray:
        """For each detail and ``named`` parameter, a little less than the square of U's diagonal.

        An error with the share θ of its energy where the parameter acts meets the weight
        1 - θ + θ exp(σ y - σ² / 2). This is its geometric mean where P_k oscillates (Szegő). It is
        one at θ = 0 and at θ = 1, and between them it grows like exp(2 σ √k / π).
        """
        keys = details.keys[:, None] - Indices.units(self.parameters).keys
        degrees = self._degrees(details) * (active.find(keys) >= 0) * self.named
        theta, sigma = self._energy_shares(variances)[..., None], self.rates[:, None]
        exponents = sigma * _zeros(degrees) - sigma**2 / 2
        return np.exp(np.log1p(theta * np.expm1(exponents)).mean(axis=2).clip(min=0))

    def squares(
        self, details: Indices, variances: np.ndarray, stiffening: np.ndarray
    ) -> np.ndarray:
        """The mean square of the polynomial that a unit residual adds to u.

        For a normal germ that is P_k(y - √λ), whose mean square is Laguerre's L_k(-λ). But where
        the strongest named parameter is small, the rest of the operator holds the weight up at
        1 - θ. That bounds the mean square by 1 / ((1 - θ) stiffening), times E[ā / a] of that rest.
        """
        degrees, named = self._degrees(details), self.named
        normal = eval_laguerre(degrees.astype(int), -variances)
        each = np.where(self._bounded, np.exp(variances * (degrees > 0)), normal)
        theta = self._energy_shares(variances)
        others = named & (np.arange(len(named)) != theta.argmax(axis=1)[:, None])
        rest = (1 - theta.max(axis=1)) / np.exp((others * self.rates**2).max(axis=1))
        bound = (_MIXED if (named & ~self.lower).any() else 1.0) / (rest * stiffening.max(axis=1))
        return each[:, ~named].prod(axis=1) * np.minimum(each[:, named].prod(axis=1), bound)

    def _energy_shares(self, variances: np.ndarray) -> np.ndarray:
        return self.named * (variances / (self.rates**2 + 1e-300)).clip(max=1 - 1e-12)

    def floors(
        self, details: Indices, active: Indices, sizes: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """What each detail's surplus is at least taken to be, given the active indices' ``sizes``.

        Symmetry can make a surplus zero, and leave the next one its usual ρ_k ρ_(k+1) times the
        last. Poles lie along the combination of an index's parameters, whose surplus of each total
        degree is divided among them binomially. A frontier index's size understates its surplus by
        U's diagonal, which for two places in series stays below L_k(-r²)^0.6 up to r = 1.5, and
        below twice the geometric mean of cosh(r y / 2); see :meth:`stiffening`.

        ``variances`` has a row for each active index. Above the mean, the size of all other indices
        counts too, since the parameter may act only together with theirs.
        """
        degrees, keys = self._degrees(details), Indices.units(self.parameters).keys
        parents = np.where(degrees > 0, active.find(details.keys[:, None] - keys), -1)
        own = np.take_along_axis(variances, parents.clip(min=0), axis=0)
        entire = self._entire(degrees, own) * np.minimum(self._entire(degrees + 1, own), 0.5)

        k, squares = degrees.sum(axis=1, keepdims=True), self.rates**2 * (degrees > 0)
        rates = np.sqrt(np.sort(squares, axis=1)[:, -2:].sum(axis=1, keepdims=True))
        shares = squares / (squares.sum(axis=1, keepdims=True) + 1e-300) * k / degrees.clip(min=1)
        acting = np.where(variances[parents.max(axis=1)] > 0, self.rates**2, squares)
        onward = np.sqrt(np.sort(acting, axis=1)[:, -2:].sum(axis=1, keepdims=True))
        poles = shares * self._poles(k, rates) * self._poles(k + 1, onward) * (own > 0) * (k > 1)
        below, r = (degrees - 1).astype(int).clip(min=0), rates.clip(max=1.5)
        halves = np.log(np.cosh(r[..., None] * _zeros(below) / 2)).mean(axis=2)
        diagonal = np.minimum(eval_laguerre(below, -(r**2)) ** 0.6, 2 * np.exp(halves))
        poles *= np.where(self._bounded, np.sqrt(np.cosh(rates)), diagonal) * self.zonal
        usual = np.maximum(entire, poles) * sizes[parents] * (parents >= 0)
        return np.maximum(usual, (sizes[1:] @ variances[1:]) * (parents == 0)).max(axis=1)

    def inverse(self, parameters: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """About the mean of ā / a, with weights by initial cell, at points y of some parameters.

        It is at least one. Where the slope of ln a varies, the mean of the exponential is taken as
        for a normal distribution of slopes, but no more than at one standard deviation.
        """
        given = np.isin(self.parameters, parameters)
        y = y[np.searchsorted(parameters, self.parameters[given])]
        variances, means = weights @ self.variances[0], weights @ self.means
        scales = np.where(self._bounded, 3.0, 1.0)
        scatter = (scales * variances - means**2).clip(min=0)[given] @ y**2
        exponent = variances.sum() - variances[given].sum() / 2 - means[given] @ y
        return np.exp((exponent + np.minimum(scatter / 2, np.sqrt(scatter))).clip(0, 50))

    def first_order(self, term: Term, indices: Indices) -> Links:
        """A term's links among some indices, with ln a for a where it is logarithmic.

        Errors are coupled to first order in those. As the series of exp(-t) starts like 1 / (1 +
        t), they are divided by 1 + λ.
        """
        found = term.field.links(indices, indices)
        if not self:
            return found
        own = [m for m in self.parameters.tolist() if not term.field.mode(m).is_zero]
        germs = {m: Uniform() if self.distributions(m).bounded else Normal() for m in own}
        linear = links(indices, indices, lambda m: germs.get(m, Uniform()))
        linear = linear.take(np.isin(linear.parameter, own))
        weights = np.sum(self.variances, axis=0) + 1e-300
        totals = self.totals @ weights / weights.sum(axis=0)
        factors = [_slope(self.distributions(m)) for m in self.parameters.tolist()] / (1 + totals)
        weight = linear.weight * factors[np.searchsorted(self.parameters, linear.parameter)]
        parts = found.take(~np.isin(found.parameter, own)), linear._replace(weight=weight)
        joined = Links(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.take(np.argsort(joined.parameter, kind="stable"))

    @property
    def _bounded(self) -> np.ndarray:
        return np.array([self.distributions(m).bounded for m in self.parameters.tolist()])

    def _degrees(self, indices: Indices) -> np.ndarray:
        return indices.padded(self.parameters[-1] + 1)[:, self.parameters].astype(float)


def smooth_exponents(field: BoundField) -> np.ndarray:
    """The parameters whose exponents are not constant on each initial cell."""
    return np.array([m for m in field.exponential if field.exponent(m).per_cell is None], dtype=int)


def _zeros(degrees: np.ndarray) -> np.ndarray:
    """Along a new axis, points of the arcsine law on the range of the zeros of Hermite's P_k."""
    return 2 * np.sqrt(degrees)[..., None] * chebpts1(_NODES)


def _rate(law: Distribution) -> float:
    assert isinstance(law, LogNormal | LogUniform)
    return law.sigma if isinstance(law, LogNormal) else law.rate


def _slope(law: Distribution) -> float:
    """That of the multiplier's regression on the germ."""
    return float(law.coefficients[1] / law.recurrence(1)[1][1])


def _log_inverse(law: Distribution, strengths: np.ndarray) -> np.ndarray:
    """ln E[1 / (1 + s (ξ - E ξ))] for each strength s."""
    y, weights = law.gauss(_NODES)
    distinct, rows = np.unique(strengths, return_inverse=True)
    ratios = 1 + distinct[:, None] * (law.multiplier(y) - law.mean)
    return np.log((1 / ratios.clip(min=1e-8)) @ weights).clip(min=0)[rows] * (strengths != 0)
