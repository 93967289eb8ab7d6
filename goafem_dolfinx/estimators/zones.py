"""Where the modes are strong, and how much that amplifies a residual.

Errors are solved for with the expected coefficient ā. A residual flux s(x, y) = Σ s_nu P_nu causes
an error whose squared energy is at most E ∫ |s|² / a, and it changes a quantity by about
∫ s · grad w ā / a. So what the solves find must be weighted by E[P_nu P_mu ā / a] in a product of
two errors, and by E[P_nu P_mu (ā / a)²] in the square of a quantity's error.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.special import hyp2f1

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.chaos.distributions import Uniform
from goafem_dolfinx.chaos.indices import Distributions, Indices, coupling_matrices
from goafem_dolfinx.chaos.resolvent import Resolvent
from goafem_dolfinx.estimators.strengths import TermPoints
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.problem.binding import BoundProblem

_MODES = 32  # The strongest so many count. Weaker ones act through their variance alone.
_DEEPEST = 1 - 1e-4  # A deeper dip is treated as this one.
_LEADING = 0.3  # A mode of this strength sets its points apart from those of other modes.
_INDICES, _ENERGY = 96, 0.995  # The couplings of so many indices count, or of this share.

_KNOWN: WeakKeyDictionary[BoundProblem, "Zones"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Zones:
    """Sets of points at which a / ā is about the same function of y. The same on every rank.

    Parameters that a is not affine in are left out. Samples measure their error.

    Attributes:
        distributions: Those of the parameters that count.
        modes: The parameters that count.
        strengths: The size of a_m / ā, with its prevailing sign; shape (zones, modes).
        averages: Its signed mean, which is smaller where the sign varies.
        members: For each term, the share of each initial cell that is in each zone. Points count
            by the variance of a, as that is where the modes make a residual.
        amplification: By initial cell, about E[ā / a] for the diffusion.
    """

    distributions: Distributions
    modes: np.ndarray
    strengths: np.ndarray
    averages: np.ndarray
    members: list[sparse.csr_array]
    amplification: np.ndarray

    @staticmethod
    def of(discretisation: Discretisation) -> "Zones":
        """Those of a problem. Collective at first use."""
        if (problem := discretisation.problem) not in _KNOWN:
            with together(discretisation.comm):
                zones = _survey(discretisation)
            _KNOWN[problem] = zones
        return _KNOWN[problem]

    def gains(self, indices: Indices, energies: np.ndarray, coupled: bool) -> np.ndarray:
        """By zone, the factors on a product of two errors, and on the square of the primal one.

        With r and s the norms of the two errors at each index, the first is r · W s / r · s for
        the matrix W = |E[P_nu P_mu ā / a]|. The second is r · W r / r · r with (ā / a)² in W.

        Args:
            indices: Those of the errors.
            energies: The squared norms of both errors, shape (indices, zones, 2).
            coupled: Whether the product already has the terms of first order in the modes.

        Returns:
            Shape (2, zones).
        """
        if not (self.strengths.any() and energies.any()):
            return np.ones((2, len(self.strengths)))
        kept = _largest(energies)
        indices, (r, s) = indices[kept], np.sqrt(energies[kept]).T
        w = np.abs(self._resolvent.moments(indices))
        counted = (r * s).sum(axis=1)
        if coupled:
            found = coupling_matrices(indices, indices, self.distributions)
            weights = np.abs(self._by_parameter(self.strengths, found.parameter) * found.weight)
            counted += (weights * r[:, found.test] * s[:, found.trial]).sum(axis=1)
        forms = np.einsum("zi,kzij,kzj->kz", r, w, np.array([s, r]))
        plain = np.array([counted, (r * r).sum(axis=1)])
        gains = np.divide(forms, plain, out=np.ones(plain.shape), where=plain > 0)
        return np.minimum(
            gains, self.inverse(np.empty(0, int), np.empty((0, 1)), True).T ** [[1], [2]]
        )

    def inverse(self, parameters: np.ndarray, y: np.ndarray, worst: bool) -> np.ndarray:
        """A bound on ā / a at points y of some parameters, shape (zones, points).

        The other parameters have their expected values, or their ``worst``.
        """
        means = np.array([self.distributions(m).mean for m in self.modes])
        given = np.isin(self.modes, parameters)
        shifts = y[np.searchsorted(parameters, self.modes[given])] - means[given, None]
        unsigned = np.maximum(np.abs(self.strengths) - np.abs(self.averages), 0.0)
        a = 1 + self.averages[:, given] @ shifts - unsigned[:, given] @ np.abs(shifts)
        dips = _dips(self.strengths, means)
        a -= worst * dips[:, ~given].sum(axis=1, keepdims=True)
        return 1 / np.maximum(a, 1 - dips.sum(axis=1, keepdims=True))

    def signs(self, indices: Indices, weights: np.ndarray) -> np.ndarray:
        """Those of the coefficients of 1 / a, in a weighted mean of the zones."""
        rising = self.modes[weights @ self.averages > 0]
        return (-1.0) ** indices.padded(self.modes[-1] + 1)[:, rising].sum(axis=1)

    def decay(self, weights: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """About the ratio of successive coefficients of 1 / a, in a weighted mean of the zones.

        For a = 1 + s y it is s / (1 + sqrt(1 - s²)). Several modes share that by their sizes.
        """
        sizes = np.abs(self.strengths)
        ratios = sizes / (1 + np.sqrt(1 - sizes.sum(axis=1, keepdims=True).clip(max=1) ** 2))
        return self._by_parameter(weights @ ratios, parameters)

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self.distributions, self.modes, self.strengths)

    def _by_parameter(self, values: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return values @ (self.modes[:, None] == parameters)


def _largest(energies: np.ndarray) -> np.ndarray:
    """The indices that carry most of both errors. Ties stay together, whatever the rounding."""
    sums = energies.sum(axis=1)
    sizes = (sums / np.maximum(sums.sum(axis=0), 1e-300)).sum(axis=1)
    ordered = np.sort(sizes)[::-1]
    last = min(np.searchsorted(ordered.cumsum(), _ENERGY * ordered.sum()), _INDICES, len(sizes) - 1)
    return np.flatnonzero(sizes >= (1 - 1e-6) * ordered[last])[: 3 * _INDICES]


def _dips(strengths: np.ndarray, means: np.ndarray) -> np.ndarray:
    """How far each term s_m (y_m - E y_m) can fall below zero."""
    return np.abs(strengths) + strengths * means


def _amplification(spread: np.ndarray, variation: np.ndarray) -> np.ndarray:
    """About E[ā / a]: how far B's inverse exceeds that of ā = E[a], at the mean.

    It is exact for one mode with a symmetric beta distribution, the uniform one included. Other
    fields count as that one with the same range s and variance v: 2F1(1/2, 1; s² / 2v; s²). Higher
    indices have larger factors, which ``Zones.gains`` adds.
    """
    spread2 = np.minimum(spread**2, 0.99)
    shape = np.divide(spread2, 2 * variation, out=np.ones(len(spread2)), where=variation > 0)
    return hyp2f1(0.5, 1.0, shape.clip(1, 100), spread2)


def _strongest(samples: list[TermPoints], field: BoundField, logarithmic: np.ndarray) -> np.ndarray:
    """The affine parameters that count. If there is none, it is one that a does not have."""
    count = field.named + _MODES if field.terms is None else field.terms
    modes = np.setdiff1d(np.arange(count), logarithmic)
    if len(modes) > _MODES:
        sizes = [np.abs(s.thinned(1024).strengths(modes)).max(axis=0) for s in samples]
        modes = np.sort(modes[np.argsort(-np.max(sizes, axis=0), kind="stable")[:_MODES]])
    return modes if len(modes) else np.array([count])


def _survey(discretisation: Discretisation) -> Zones:
    """Sort points by the octave of the least a / ā, and by their strongest mode."""
    field, mesh, operator = (
        discretisation.field,
        discretisation.forest.mesh,
        discretisation.operator,
    )
    samples = [TermPoints.of(term) for term in operator]
    modes = _strongest(samples, field, operator.logarithmic)
    s = np.vstack([sample.strengths(modes) for sample in samples])
    # A normal parameter stands in no coefficient, and its strength is zero under any law.
    laws = tuple(
        law if law.bounded and law.affine else Uniform()
        for law in map(field.distribution, range(modes[-1] + 1))
    )
    means, variances = np.array([(laws[m].mean, laws[m].variance) for m in modes]).T
    sites = np.concatenate([k * len(mesh.cells) + own.cells for k, own in enumerate(samples)])
    spread, variation = field.spread, field.variation
    if len(operator.logarithmic):
        own = s[: len(samples[0].cells)]
        spread = (np.abs(own) @ (1 + np.abs(means))).reshape(len(mesh.cells), -1).max(axis=1)
        variation = samples[0].means(own**2 @ variances)

    dips, leader = _dips(s, means).sum(axis=1).clip(max=_DEEPEST), np.abs(s).argmax(axis=1)
    lead = s[np.arange(len(s)), leader]
    kinds = np.where((np.abs(lead) > _LEADING) & (dips > 0.5), 1 + 2 * leader + (lead > 0), 0)
    keys = np.floor(-np.log2(1 - dips)).astype(int) * (2 * _MODES + 1) + kinds
    zones = np.unique(keys, return_inverse=True)[1]
    weights = np.concatenate([own.weights for own in samples]) * (s**2 @ variances + 1e-30)

    def shares(rows: np.ndarray, columns: np.ndarray, sizes: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((sizes / np.bincount(rows, sizes)[rows], (rows, columns)))

    mean = shares(zones, np.arange(len(s)), weights * mesh.volumes[sites % len(mesh.cells)])
    averages = mean @ s
    strengths = np.where(averages < 0, -1, 1) * (mean @ np.abs(s))
    scale = (mean @ dips) / np.maximum(_dips(strengths, means).sum(axis=1), 1e-300)
    strengths, averages = scale[:, None] * strengths, scale[:, None] * averages
    members, count = shares(sites, zones, weights), len(mesh.cells)
    members.resize((len(samples) * count, members.shape[1]))
    return Zones(
        lambda m: laws[min(m, len(laws) - 1)],
        modes,
        strengths,
        averages,
        [members[k * count : (k + 1) * count] for k in range(len(samples))],
        _amplification(spread, variation),
    )
