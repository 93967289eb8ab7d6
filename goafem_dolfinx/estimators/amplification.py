"""How much strong modes amplify a residual.

Errors are solved for with the expected coefficient ā. A residual flux s(x, y) = Σ s_nu P_nu causes
an error whose squared energy is at most E ∫ |s|² / a, and it changes a quantity by about
∫ s · grad w ā / a. So what the solves find must be weighted by E[P_nu P_mu ā / a] in a product of
two errors, and by E[P_nu P_mu (ā / a)²] in the square of a quantity's error. The mean of such a
weight over an error is its *gain*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.special import hyp2f1

from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.distributions import Uniform
from goafem_dolfinx.chaos.indices import Distributions, Indices, coupling_matrices
from goafem_dolfinx.chaos.resolvent import Resolvent
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.fields import sampling
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.lower import LowerField
from goafem_dolfinx.galerkin.operator import Term
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.weights import VOLUME
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.quadrature.rules import gauss, physical

_LEAST = 1e-4  # A smaller a / ā is taken as this, since a may touch zero at the ranges' ends.
#: The modes are sampled in every cell, at about so many points; and ranked on so many of those.
#: That takes milliseconds, and only means over large classes of points are kept.
_POINTS, _RANKING = 2**13, 2**10
_KNOWN: WeakKeyDictionary[BoundProblem, "StrengthClasses"] = WeakKeyDictionary()


class Gains(NamedTuple):
    """Means of powers of ā / a over some errors."""

    inverse: np.ndarray  #: Of ā / a, for a product of two errors.
    inverse_squared: np.ndarray  #: Of (ā / a)², for the square of a quantity's error.


@dataclass(frozen=True, eq=False)
class StrengthClasses:
    """Sets of points at which a / ā is about the same function of y. The same on every rank.

    Parameters that a is not affine in are left out. Samples measure their error.

    Attributes:
        distributions: The parameters' distributions.
        modes: The parameters that count.
        strengths: The size of a_m / ā, with its prevailing sign; shape (classes, modes).
        averages: The signed mean of a_m / ā, which is smaller where the sign varies.
        members: For each term, the fraction of each initial cell that is in each class. Points
            count by the variance of a, as that is where the modes make a residual.
        amplification: By initial cell, about E[ā / a] for the diffusion.
    """

    distributions: Distributions
    modes: np.ndarray
    strengths: np.ndarray
    averages: np.ndarray
    members: list[sparse.csr_array]
    amplification: np.ndarray

    @staticmethod
    def of(discretisation: Discretisation) -> "StrengthClasses":
        """The classes of a problem. Collective at first use."""
        if (problem := discretisation.problem) not in _KNOWN:
            with together(discretisation.comm):
                classes = _classified(discretisation)
            _KNOWN[problem] = classes
        return _KNOWN[problem]

    def gains(self, indices: Indices, energies: np.ndarray, coupled: bool) -> Gains:
        """By class, r · W_1 s / r · s and r · W_2 r / r · r, with W_k = |E[P_nu P_mu (ā / a)^k]|.

        r and s are the norms of the two errors at each index.

        Args:
            indices: The errors' indices.
            energies: r² and s², shape (indices, classes, 2).
            coupled: Whether the product already has the terms of first order in the modes.
        """
        if not (self.strengths.any() and energies.any()):
            return Gains(*np.ones((2, len(self.strengths))))
        kept = _largest(energies)
        indices, (r, s) = indices[kept], np.sqrt(energies[kept]).T
        w = np.abs(self._resolvent.moments(indices))
        counted = (r * s).sum(axis=1)
        if coupled:
            g = coupling_matrices(indices, indices, self.distributions)
            weights = np.abs(self._by_parameter(self.strengths, g.parameter) * g.weight)
            counted += (weights * r[:, g.test] * s[:, g.trial]).sum(axis=1)
        forms = np.einsum("zi,kzij,kzj->kz", r, w, np.array([s, r]))
        plain = np.array([counted, (r * r).sum(axis=1)])
        gains = np.divide(forms, plain, out=np.ones(plain.shape), where=plain > 0)
        worst = self.inverse(np.empty(0, int), np.empty((0, 1)), worst=True)[:, 0]
        return Gains(*np.minimum(gains, [worst, worst**2]))

    def inverse(self, parameters: np.ndarray, y: np.ndarray, worst: bool) -> np.ndarray:
        """A bound on ā / a at points y of some parameters, shape (classes, points).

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
        """The signs of the coefficients of 1 / a, in a weighted mean of the classes."""
        rising = self.modes[weights @ self.averages > 0]
        return (-1.0) ** indices.padded(self.modes[-1] + 1)[:, rising].sum(axis=1)

    def decay(self, weights: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """About the ratio of successive coefficients of 1 / a, in a weighted mean of the classes.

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


def amplified_in_space(space: Space, cells: BarTerms) -> tuple[BarTerms, float]:
    """The cells' terms, raised from E[ā / a] to their gains; and the mean (ā / a)². Collective."""
    classes, meshes = StrengthClasses.of(space.discretisation), space.leaf_meshes
    members, places = classes.members[0], (meshes.meshes, meshes.roots)
    by_class = [
        (sparse.csr_array((norms2, places), (len(meshes), members.shape[0])) @ members).toarray()
        for norms2 in (cells.primal2, cells.dual2)
    ]
    energies = total(space.discretisation.comm, np.stack(by_class, axis=2))
    gains, weights = classes.gains(space.indices, energies, True), energies[..., 0].sum(axis=0)
    excess = ((members @ gain / classes.amplification)[meshes.roots] for gain in gains)
    mean = float(gains.inverse_squared @ weights / weights.sum()) if weights.any() else 1.0
    return cells.amplified(*excess), mean


def _largest(energies: np.ndarray) -> np.ndarray:
    """The indices that carry most of both errors. Ties stay together, within reason."""
    sums, most = energies.sum(axis=1), CALIBRATION.estimator.largest_indices
    sizes = (sums / np.maximum(sums.sum(axis=0), 1e-300)).sum(axis=1)
    ordered = np.sort(sizes)[::-1]
    last = np.searchsorted(ordered.cumsum(), CALIBRATION.estimator.largest_fraction * ordered.sum())
    least = ordered[min(last, most, len(sizes) - 1)]
    return np.flatnonzero(sizes >= (1 - 1e-6) * least)[: 3 * most]


def _dips(strengths: np.ndarray, means: np.ndarray) -> np.ndarray:
    """How far each term s_m (y_m - E y_m) can fall below zero."""
    return np.abs(strengths) + strengths * means


def mean_inverse(spread: np.ndarray, variation: np.ndarray) -> np.ndarray:
    """E[ā / a] ≈ 2F1(1/2, 1; s² / 2v; s²), if a / ā has the range 1 ± s and the variance v.

    That is exact for one mode with a symmetric beta distribution, the uniform one included. The
    arguments are kept where SciPy evaluates it safely. ``StrengthClasses.gains`` adds the rest.
    """
    spread2 = np.minimum(spread**2, 0.99)
    shape = np.divide(spread2, 2 * variation, out=np.ones(len(spread2)), where=variation > 0)
    return hyp2f1(0.5, 1.0, shape.clip(1, 100), spread2)


class _TermPoints(NamedTuple):
    """Points at which a term's modes are sampled. The weights of those in one cell sum to one."""

    term: Term
    x: np.ndarray
    cells: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, term: Term) -> "_TermPoints":
        """Gauss points in the term's cells or facets, the same on every rank."""
        mesh, field = term.coefficient.forest.mesh, term.field
        cells = np.arange(len(mesh.cells))
        cells = cells[field.cells] if isinstance(field, LowerField) else cells
        dim = mesh.dim - (term.face != VOLUME)
        rules = [gauss(dim, degree) for degree in (20, 10, 5, 2, 1)]
        points, weights = next((r for r in rules if len(r[1]) * len(cells) <= _POINTS), rules[-1])
        if term.face == VOLUME:
            x = sampling.inside(mesh, cells, points)
        else:
            x = physical(points @ mesh.x[np.delete(mesh.cells[cells], term.face, axis=1)])
        return cls(term, x, cells.repeat(len(weights)), np.tile(weights, len(cells)))

    def strengths(self, modes: np.ndarray, step: int = 1) -> np.ndarray:
        """a_m / E[a] at every ``step``-th point, shape (points, modes)."""
        x, cells, field = self.x[:, ::step], self.cells[::step], self.term.field
        values, expected = field.evaluate(modes, x, cells).T, field.expected(x, cells)[:, None]
        return np.divide(values, expected, out=np.zeros(values.shape), where=expected > 0)


def _strongest_modes(
    samples: list[_TermPoints], field: BoundField, others: np.ndarray
) -> np.ndarray:
    """The parameters with the largest |a_m| / E[a], but for some others; or one that a lacks."""
    most = CALIBRATION.estimator.strongest_modes
    count = field.mode_count(field.named + most)
    modes = np.setdiff1d(np.arange(count), others)
    if len(modes) > most:
        sizes = [np.abs(s.strengths(modes, 1 + len(s.cells) // _RANKING)) for s in samples]
        modes = np.sort(modes[np.argsort(-np.vstack(sizes).max(axis=0), kind="stable")[:most]])
    return modes if len(modes) else np.array([count])


def _classified(discretisation: Discretisation) -> StrengthClasses:
    """Sort points by the octave of the least a / ā, and by their strongest mode if it leads."""
    field, operator, c = discretisation.field, discretisation.operator, CALIBRATION.estimator
    samples = [_TermPoints.of(term) for term in operator]
    volumes = discretisation.forest.mesh.volumes
    modes, count = _strongest_modes(samples, field, operator.logarithmic), len(volumes)
    s = np.vstack([sample.strengths(modes) for sample in samples])
    # A normal parameter stands in no coefficient, and its strength is zero under any law.
    laws = tuple(
        law if law.bounded and law.affine else Uniform()
        for law in map(field.distribution, range(modes[-1] + 1))
    )
    means, variances = np.array([(laws[m].mean, laws[m].variance) for m in modes]).T
    sites = np.concatenate([k * count + sample.cells for k, sample in enumerate(samples)])
    spread, variation = field.spread, field.variation
    if len(operator.logarithmic):  # The field's own figures count those parameters too.
        affine = s[: len(samples[0].cells)].reshape(count, -1, len(modes))
        spread = (np.abs(affine) @ (1 + np.abs(means))).max(axis=1)
        variation = affine**2 @ variances @ samples[0].weights[: affine.shape[1]]

    dips, leader = _dips(s, means).sum(axis=1).clip(max=1 - _LEAST), np.abs(s).argmax(axis=1)
    lead, octaves = s[np.arange(len(s)), leader], np.floor(-np.log2(1 - dips)).astype(int)
    leads = (np.abs(lead) > c.leading_strength) & (dips > c.leading_dip)
    keys = octaves * (2 * len(modes) + 1) + leads * (1 + 2 * leader + (lead > 0))
    labels = np.unique(keys, return_inverse=True)[1]
    weights = np.concatenate([sample.weights for sample in samples]) * (s**2 @ variances + 1e-30)

    def fractions(rows: np.ndarray, columns: np.ndarray, sizes: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((sizes / np.bincount(rows, sizes)[rows], (rows, columns)))

    mean = fractions(labels, np.arange(len(s)), weights * volumes[sites % count])
    averages = mean @ s
    strengths = np.where(averages < 0, -1, 1) * (mean @ np.abs(s))
    scale = (mean @ dips) / np.maximum(_dips(strengths, means).sum(axis=1), 1e-300)
    members = fractions(sites, labels, weights)
    members.resize((len(samples) * count, members.shape[1]))
    return StrengthClasses(
        lambda m: laws[min(m, len(laws) - 1)],
        modes,
        scale[:, None] * strengths,
        scale[:, None] * averages,
        [members[k * count : (k + 1) * count] for k in range(len(samples))],
        mean_inverse(spread, variation),
    )
