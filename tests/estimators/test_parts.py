"""The default estimator's parts, against dense DOLFINx matrices on one mesh that refines all."""

from unittest import mock

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.amplification import StrengthClasses
from goafem_dolfinx.estimators.cross import cross_terms
from goafem_dolfinx.estimators.equilibration.fluxes import FluxCheck
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.parametric import parametric_error
from goafem_dolfinx.estimators.spatial import spatial_error
from goafem_dolfinx.meshes.dofmap import DofMap
from tests.support.internals import Multilevel, calibrated, checked_estimate, noise
from tests.support.single_level import SingleLevel
from tests.support.small_meshes import small_mesh
from tests.support.tensor_rules import moments

INDICES = [(), (1,), (0, 1), (2,)]
MEAN = 2.0
VARYING = (lambda x: 0.7 * x[0] ** 2 - 0.3 * x[1], lambda x: 0.5 * x[1] - 0.2, 0.3)


def weight(x):
    return 1 + x[0]


def inside(x):
    return ((x > 1e-9) & (x < 1 - 1e-9)).all(axis=1)


class Dense:
    """A solution whose first two indices have meshes of their own, and its matrices."""

    def __init__(self, kind, degree, modes, indices=INDICES):
        goal = goafem.Mean(goafem.Integral(lambda u, x: weight(x) * u))
        problem = goafem.Problem(small_mesh(kind), goafem.AffineField(MEAN, modes), 3.0, goal)
        initial = Multilevel.initial(problem, indices, degree)
        self.space = initial.refined(lambda x, mesh: (mesh < 2) & (noise(x, mesh) < 0.2))
        self.solution, self.indices, self.degree = self.space.solve(), indices, degree
        self.initial, self.meshes = initial.meshes()[0], self.space.meshes()
        self.single = single = SingleLevel(self.space.overlay(), degree + 1)
        self.matrices = [single.matrix(a).toarray() for a in (MEAN, *modes)]
        self.loads = np.column_stack([single.vector(3.0), single.vector(weight)])
        self.laws = [goafem.Uniform()] * len(modes)
        self.w = self.embedded(self.solution.space.dofmap, self.solution.values)

    def embedded(self, dofmap, values):
        """Each index's functions in the single level's basis."""
        mesh, x, values = self.space.table(values, dofmap)
        return np.array(
            [
                self.single.basis(corners, x[mesh == k], dofmap.degree) @ values[mesh == k]
                for k, corners in enumerate(self.meshes)
            ]
        )

    def residuals(self, tests):
        """B(w - w_h, φ P_nu) for w = u and z, shape (tests, basis, 2)."""
        G = moments(self.laws, tests, self.indices)
        images = np.einsum("mpq,jqk->mjpk", self.matrices, self.w)
        return G[0, :, 0, None, None] * self.loads - np.einsum("mij,mjpk->ipk", G, images)

    def solved(self, basis, residual):
        """The solution for a residual, at the expected coefficient and in some functions."""
        return basis @ np.linalg.solve(basis.T @ self.matrices[0] @ basis, basis.T @ residual)

    def energies(self, errors):
        return np.einsum("...pk,pq,...qk->...k", errors, self.matrices[0], errors)

    def true_energies(self, tests):
        """The squared errors at some indices, in all of the single level's functions."""
        free = np.eye(len(self.loads))[:, inside(self.single.x[:, : self.single.dim])]
        return self.energies(np.array([self.solved(free, r) for r in self.residuals(tests)]))

    def parametric(self):
        with InitialProblem(self.solution.space.discretisation) as initial:
            initial._exact = True  # At degree 1, each bubble would be solved for by itself.
            return parametric_error(self.solution, initial, 0, [(self.solution.loads[1], None)])


@pytest.fixture(
    scope="module", params=[("delaunay", 1), ("delaunay", 2), ("tetrahedra", 1)], ids=str
)
def dense(request):
    return Dense(*request.param, VARYING)


def test_the_bubbles_errors_are_a_dense_solve_one_degree_up(dense):
    usual = spatial_error(dense.solution)
    with calibrated(bubble_steps={dense.single.dim: {dense.degree: 60}}):
        error = spatial_error(dense.solution)
    mesh, x, _ = dense.space.table(error.errors, error.dofmap)
    expected = []
    for k, residual in enumerate(dense.residuals(INDICES)):
        basis = dense.single.basis(dense.meshes[k], x[mesh == k], dense.degree + 1).toarray()
        offsets = x[mesh == k, None, None] - dense.meshes[k]
        is_bubble = inside(x[mesh == k]) & (np.abs(offsets).max(axis=3).min(axis=(1, 2)) > 1e-9)
        expected.append(dense.solved(basis[:, is_bubble], residual))
    actual = dense.embedded(error.dofmap, error.errors)
    assert np.abs(actual - expected).max() < 1e-8 * np.abs(expected).max()

    primal2 = dense.energies(np.array(expected))[:, 0]
    exact, few = (e.terms.by_index(dense.solution.space) for e in (error, usual))
    assert exact.primal2 - exact.unresolved_primal2 == pytest.approx(primal2, rel=1e-8)
    assert 0.95 * primal2.sum() < (few.primal2 - few.unresolved_primal2).sum() < primal2.sum()


def test_the_details_errors_are_dense_quadratic_solves_on_the_initial_mesh(dense):
    error = dense.parametric()
    details = list(error.details)
    assert sorted(details) == sorted([(3,), (1, 1), (2, 1), (0, 2), (0, 0, 1)])
    corners = dense.initial
    nodes = (corners[:, :, None] + corners[:, None]).reshape(-1, corners.shape[2]) / 2
    nodes = nodes[np.unique(nodes.round(9), axis=0, return_index=True)[1]]
    basis = dense.single.basis(corners, nodes[inside(nodes)], 2).toarray()
    kept = [k for k, nu in enumerate(details) if len(nu) < 3]
    errors = np.array([dense.solved(basis, r) for r in dense.residuals(details)[kept]])

    computed2 = error.terms.primal2 - error.terms.unresolved_primal2
    assert computed2[kept] == pytest.approx(dense.energies(errors)[:, 0], rel=1e-8, abs=0)
    changes = errors[..., 0] @ dense.loads[:, 1]
    assert error.changes[0].direct[kept] == pytest.approx(changes, rel=1e-8, abs=0)
    # With what quadratic functions cannot see, under a fifth is missed, as the weights assume.
    assert (dense.true_energies(details)[kept, 0] <= 1.2 * error.terms.primal2[kept]).all()


def test_an_inactive_parameters_one_detail_answers_for_all_its_indices(dense):
    error = dense.parametric()
    terms = error.terms[list(error.details).index((0, 0, 1))]
    true = dense.true_energies([(*nu, *[0] * (2 - len(nu)), 1) for nu in INDICES])
    assert [terms.primal2, terms.dual2] == pytest.approx(true.sum(axis=0), rel=0.1)
    # The mode is constant, so the other indices' fluxes are gradients, and their norms exact.
    others2 = error.changes[0].represented[list(error.details).index((0, 0, 1))] ** 2
    assert 0 < others2 <= error.changes[0].dual.norm ** 2 * true[1:, 0].sum() * (1 + 1e-9)


def test_a_screened_details_bound_is_above_its_true_error(dense):
    solved = dense.parametric()
    with calibrated(screened_cells=0, screened_fraction=1e9):
        bounded = dense.parametric()
    is_screened = bounded.terms.signed == 0
    assert {nu for nu, s in zip(bounded.details, is_screened, strict=True) if s} == {
        (3,),
        (2, 1),
        (0, 2),
    }
    true = dense.true_energies(list(bounded.details))[is_screened]
    bounds = np.column_stack([bounded.terms.primal2, bounded.terms.dual2])[is_screened]
    assert (true <= bounds).all() and (bounds <= 20 * true).all()
    assert bounded.changes[0].direct == pytest.approx(solved.changes[0].direct, rel=1e-9, abs=0)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_cross_terms_are_the_modes_form_of_two_errors(degree):
    dense = Dense("delaunay", degree, (0.8, -0.4))
    space = dense.solution.space
    dofmap = DofMap(space.leaf_meshes, degree + 1)
    pair = np.column_stack([noise(dofmap.coordinates(), dofmap.meshes + k) for k in (0, 7)])
    e, f = np.moveaxis(dense.embedded(dofmap, pair), -1, 0)
    G = moments(dense.laws, INDICES, INDICES)[1:]
    form = np.einsum("mij,ip,mpq,jq->", G, e, dense.matrices[1:], f, optimize=True)
    terms = cross_terms(space, dofmap, pair)
    factor = StrengthClasses.of(space.discretisation).amplification[0]
    assert terms.sum().total(dense.space.comm).signed == pytest.approx(-factor * form, rel=1e-10)
    assert (np.abs(terms.signed) <= terms.unsigned * (1 + 1e-12)).all()


@pytest.mark.parametrize(("kind", "degree"), [("delaunay", 1), ("delaunay", 2), ("tetrahedra", 1)])
def test_the_equilibrated_flux_balances_the_load_and_bounds_the_error(kind, degree):
    dense = Dense(kind, degree, (0.0,), [()])
    with mock.patch.object(FluxCheck, "_counted", side_effect=lambda fluxes: fluxes) as spy:
        checked_estimate(dense.solution)
    (fluxes,), space, comm = spy.call_args_list[0].args, dense.solution.space, dense.space.comm

    # ∫ σ · grad v = ∫ f v also one degree up, where it fails for the flux of u itself.
    dofmap = DofMap(space.leaf_meshes, degree + 1)
    v = (noise(x := dofmap.coordinates(), 0) * inside(x))[:, None]
    gradients = space.discretisation.operator.diffusion.derivative.of(dofmap, v).coefficients
    work = comm.allreduce(np.einsum("cda,cad->", fluxes.flux, gradients[:, :, 0]))
    v = dense.embedded(dofmap, v)[0, :, 0]
    assert work == pytest.approx(dense.loads[:, 0] @ v, rel=1e-9)
    assert abs(dense.residuals([()])[0, :, 0] @ v) > 1e-3 * abs(work)

    true2 = dense.true_energies([()])[0, 0]
    bound2 = comm.allreduce((fluxes.known[:, 0, 0] + fluxes.norms2[:, 0]).sum())
    assert true2 <= bound2 <= 2 * true2


@pytest.mark.parametrize("strength", [0.3, 0.9])
def test_the_gains_are_means_of_powers_of_the_inverse_coefficient(strength):
    problem = goafem.Problem(small_mesh("triangles"), goafem.AffineField(1.0, [strength]), 1.0)
    classes = StrengthClasses.of(Multilevel.initial(problem, [()]).space.discretisation)
    assert classes.amplification == pytest.approx(np.arctanh(strength) / strength, rel=1e-6)
    y, weights = np.polynomial.legendre.leggauss(100)
    density, inverse = weights / 2 * 5 * (1.5 * y**2 - 0.5) ** 2, 1 / (1 + strength * y)
    gains = classes.gains(Indices.of([(2,)]), np.ones((1, 1, 2)), coupled=False)
    assert np.ravel(gains) == pytest.approx([density @ inverse, density @ inverse**2], rel=1e-2)
