"""Values that name parameters: their modes, their signs, and what is refused."""

import itertools

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx import AffineField, InputError, Parameter
from goafem_dolfinx.fields.named import bind_affine, declared
from goafem_dolfinx.fields.ranges import positive_cells
from goafem_dolfinx.output.signature import _Digester
from goafem_dolfinx.problem.binding import bind
from tests.support.field_meshes import box, layers, scatter

NAMED = declared(
    {
        "brick": {"distribution": "uniform", "range": [0.5, 0.9]},
        "Wool": Parameter("log-uniform", range=(0.02, 0.08)),
        "lambda": Parameter("triangular", range=(10, 40), mode=15),
        "κ": Parameter("lognormal", median=2e-5, log10_std=0.5),
        "outside": Parameter("normal", mean=-5, std=4),
    }
)


def at(data, germs, x, cells):
    """A datum's values for one value of each germ."""
    multipliers = [p.germ.multiplier(y) for p, y in zip(NAMED.values(), germs, strict=True)]
    return data(x, cells) + sum(multipliers[m] * mode(x, cells) for m, mode in data.modes.items())


def assert_equals(data, exact, mesh):
    x, cells = scatter(mesh)
    for germs in np.random.default_rng(1).uniform(-1, 1, (3, len(NAMED))):
        values = [p.value(y) for p, y in zip(NAMED.values(), germs, strict=True)]
        np.testing.assert_allclose(at(data, germs, x, cells), exact(x, *values), 1e-11, 1e-11)


def filled(x, brick):
    values = np.ones(x.shape[1])
    values[x[0] < 0.5] = brick
    return values


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("value", "exact", "modes", "cellwise"),
    [
        (
            "where(x < 0.25, BRICK, wool)",
            lambda x, b, w, *_: np.where(x[0] < 0.25, b, w),
            [0, 1],
            1,
        ),
        (
            "(1 - Lambda/4) * sin(x) - 2",
            lambda x, b, w, v, *_: (1 - v / 4) * np.sin(x[0]) - 2,
            [2],
            0,
        ),
        ("-(κ*1e5 - outside)/(1 + y)", lambda x, *p: (p[4] - p[3] * 1e5) / (1 + x[1]), [3, 4], 0),
        ("brick + 0*wool + lambda - lambda", lambda x, b, *_: b, [0], 1),
        (
            {"clay": "brick", "sand": "100*wool", "lens": 7},
            lambda x, b, w, *_: np.select([x[0] < 0.5, x[0] < 0.75], [b, 100 * w], 7),
            [0, 1],
            1,
        ),
        ({"clay": "brick", "middle": "brick", "sand": "brick"}, lambda x, b, *_: b, [0], 1),
        (lambda x, wool, brick: brick * x[1] - wool, lambda x, b, w, *_: b * x[1] - w, [0, 1], 0),
        (filled, lambda x, b, *_: filled(x, b), [0], 1),
        (lambda κ, outside: 3 * κ + outside, lambda x, *p: 3 * p[3] + p[4], [3, 4], 1),
        (lambda x, scale=2, **p: scale * p["lambda"], lambda x, b, w, v, *_: 2 * v, [2], 1),
        (
            {"clay": 1.0, "sand": lambda x, wool: wool * np.sqrt(x[0] - 0.5)},
            lambda x, b, w, *_: np.where(x[0] < 0.5, 1, w * np.sqrt(np.abs(x[0] - 0.5))),
            [1],
            0,
        ),
    ],
)
def test_values_are_split_exactly(value, exact, modes, cellwise, dim):
    data = bind_affine(value, layers(dim), "key", named=NAMED)
    assert_equals(data, exact, layers(dim))
    assert list(data.modes) == modes
    assert all(piece.per_cell is not None for piece in data.pieces) == bool(cellwise)
    assert not any(piece.formula.is_sampled for piece in data.pieces)


def random_affine(random, depth):
    """A text that is affine in p and r, and is also valid Python."""
    free = random.choice(["x", "2.5", "(1 + y)", "exp(-x)"])
    if not depth:
        return random.choice(["p", "r", free])
    a, b = random_affine(random, depth - 1), random_affine(random, depth - 1)
    forms = [f"({a} + {b})", f"({a} - {b})", f"(-{a})", f"({free}*{a})", f"({a}/(1 + {free}))"]
    return random.choice([*forms, f"where(x < y, {a}, {b})"])


@pytest.mark.parametrize("seed", range(12))
def test_random_affine_expressions_as_text_and_as_functions(seed):
    text, mesh = random_affine(np.random.default_rng(seed), 4), layers()

    def function(x, wool, outside):
        names = {"x": x[0], "y": x[1], "p": wool, "r": outside, "where": np.where, "exp": np.exp}
        return eval(text, names)

    spelt = text.replace("exp", "E").replace("where", "W").replace("r", "outside")
    spelt = spelt.replace("p", "wool").replace("E", "exp").replace("W", "where")
    for value in (spelt, function):
        data = bind_affine(value, mesh, "key", named=NAMED)
        assert_equals(data, lambda x, *p: function(x, p[1], p[4]), mesh)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("where(x < brick, 1, 2)", "condition on the place names the parameter brick"),
        ("floor(x / wool)", "condition on the place names the parameter Wool"),
        ("sqrt(outside)", "no finite value, when outside = -5"),
        ("log(lambda - 10)", "no finite value, when lambda = 10"),
        ("brik", "no variable 'brik'. Did you mean 'brick'"),
        ("κκ", "no variable 'κκ'. Did you mean 'κ'"),
        ("brick(1 + x)", r"products with \*"),
        (lambda x, wool: max(wool, 0.021), "not affine"),
        (lambda x, brick: np.hypot(x[0] - 0.31, x[1] - 0.42) < 1e-4 * brick, "condition"),
        (lambda x, brik: brik, "argument 'brik'. Did you mean 'brick'"),
    ],
)
def test_refused_values(value, message):
    with pytest.raises(InputError, match=f"^key: .*{message}"):
        bind_affine(value, layers(), "key", named=declared(NAMED))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["x"], "coordinate"),
        (["q"], "quantity"),
        (["y12"], "mode"),
        (["e"], "constant"),
        (["PI"], "constant"),
        (["exp"], "function"),
        (["not"], "operator"),
        (["k 1"], "cannot stand"),
        (["π"], "cannot stand"),
        ([3], "cannot stand"),
    ],
)
def test_refused_names(names, message):
    with pytest.raises(InputError, match=f"^parameters.*{message}"):
        declared(dict.fromkeys(names, NAMED["brick"]))


@pytest.mark.parametrize(
    "field",
    [
        lambda mean: AffineField(mean, ["0.01*x", {"clay": 0.005}], goafem.Beta(2, 5)),
        lambda mean: goafem.FourierField(2, 0.005, mean),
        lambda mean: goafem.KarhunenLoeveField(
            mean, "gaussian", 1e-3, 1, 2, distribution=goafem.Beta(2, 5)
        ),
    ],
)
def test_named_parameters_come_before_those_of_a_field(field):
    mesh, n = layers(), len(NAMED)
    both = field("where(x < 0.5, brick, wool + κ)").bind(mesh, named=NAMED)
    plain, (x, cells) = field(1.0).bind(mesh), scatter(mesh)
    y = np.random.default_rng(0).uniform(-1, 1, (n + 2, 4))
    brick, wool, _, κ, _ = (
        p.value(row)[:, None] for p, row in zip(NAMED.values(), y, strict=False)
    )
    exact = np.where(x[0] < 0.5, brick, wool + κ) + plain.sample([0, 1], y[n:], x, cells) - 1
    np.testing.assert_allclose(both.sample(range(n + 2), y, x, cells), exact)
    assert both.terms == (plain.terms and n + plain.terms)
    assert both.mode(2).is_zero and both.distribution(n) == plain.distribution(0)
    assert both.tail_variance(n + 3) == plain.tail_variance(3)
    assert both.lower_bound == pytest.approx(plain.lower_bound - 0.98, abs=5e-3)


@pytest.mark.parametrize(
    ("value", "lowest"),
    [
        ("wool", 0.02),
        ("wide * (1 + x*y)", 1e-12),
        ("κ", 0),
        ("κ*x + 1 - x", 0),
        ("brick - 0.5 + κ", 0),
        ("1 - brick + 2*κ", 0.1),
    ],
)
def test_plain_cases_are_positive(value, lowest):
    named = declared({**NAMED, "wide": Parameter("log-uniform", range=(1e-12, 1))})
    field = AffineField(value).bind(layers(), named=named)
    assert field.lower_bound == pytest.approx(lowest, rel=1e-3, abs=1e-9 * (lowest == 0))
    assert np.isfinite([field.spread, field.variation]).all() and field.spread.max() < 1


@pytest.mark.parametrize("seed", range(8))
def test_the_lower_bound_is_the_least_over_the_corners(seed):
    c = np.random.default_rng(seed).uniform(-1, 1, 3) / [1, 0.1, 50]
    text = f"1 + {c[0]}*brick*x + {c[1]}*wool*y + {c[2]}*lambda"
    corners = itertools.product((0, 1), (0, 1), (0.5, 0.9), (0.02, 0.08), (10, 40))
    least = min(1 + c @ [b * x, w * y, v] for x, y, b, w, v in corners)
    if least > 0:
        assert AffineField(text).bind(layers(), named=NAMED).lower_bound == pytest.approx(least)
    else:
        with pytest.raises(InputError, match=f"can fall to {least:.4g} at"):
            AffineField(text).bind(layers(), named=NAMED)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (AffineField("brick - 10*wool"), "fall to -0.3 .*when brick = 0.5 and Wool = 0.08"),
        (AffineField("wool - 0.02"), "fall to 0 "),
        (AffineField("κ*x"), r"fall to 0 at \(0,"),
        (AffineField("1 - κ"), "without bound .*when κ is large"),
        (AffineField("κ - 1e-12"), "fall to -1e-12"),
        (AffineField("κ", [1e-9]), "fall to -1e-09"),
        (AffineField("100 + outside"), "outside is normal.*truncated-normal"),
        (AffineField("brick", [0.6]), "modes: .*fall to -0.1 .*when brick = 0.5"),
        (AffineField("1 - 2*brick*(hypot(x - 0.31, y - 0.42) < 1e-4)"), "fall to -0.8"),
        (AffineField(1, ["brick/2"]), r"modes\[1\]: .*cannot name brick"),
    ],
)
def test_refused_coefficients(field, message):
    with pytest.raises(InputError, match=f"^coefficient.*{message}"):
        field.bind(layers(), named=NAMED)


@pytest.mark.parametrize("dim", [2, 3])
def test_signs_in_cells_and_on_facets(dim):
    mesh = layers(dim)
    middles = mesh.x[mesh.facet_vertices].mean(axis=1)

    def positive(text, facets=None):
        data = bind_affine(text, mesh, "key", facets=facets, named=NAMED)
        return positive_cells(data, NAMED, mesh, "it", facets)

    np.testing.assert_array_equal(positive("κ*(x > 0.75)"), mesh.cell_tags == 4)
    assert not positive("wool - 0.02").any()
    assert positive("brick*(abs(x - 0.3) < 1e-5)", middles[:, 1] == 0).any()
    assert positive("brick - 100*y", middles[:, 1] == 0).any()
    for facets in (None, middles[:, 1] == 0):
        with pytest.raises(InputError, match=r"at least 0, but can fall to -0.4 at \(0.(3|2999)"):
            positive("0.5 - brick*(abs(x - 0.3) < 1e-5)", facets)


def test_every_value_may_name_parameters_and_interfaces_are_cut(caplog):
    msh = box((1, 1), (2, 2)).origin.mesh
    problem = goafem.Problem(
        msh,
        "where(x < 0.1, brick, 0.7)",
        "outside*x",
        parameters=NAMED,
        flux=["brick", 0],
        source_modes=[1.0],
        reaction=lambda x, wool: wool * (x[0] < 0.2),
        points=[((0.5, 0.25), "-wool*(1 + x)")],
        parts={name: lambda x, k=k: x[k // 2] == k % 2 for k, name in enumerate("lrbt")},
        dirichlet={"l": "outside"},
        neumann={"r": "brick*y"},
        robin={"t": {"h": "lambda*(x > 0.3)", "ambient": "outside + 1"}},
    )
    bound = bind(problem, cut=True)
    assert {0.1, 0.2, 0.3} <= set(bound.mesh.x[:, 0].round(12))
    assert bound.reaction.modes[1].per_cell is not None and bound.field.mode(0).per_cell is not None
    for data, exact in [
        (bound.source, lambda x, *p: p[4] * x[0]),
        (bound.flux[0], lambda x, *p: p[0]),
        (bound.reaction, lambda x, *p: p[1] * (x[0] < 0.2)),
        (bound.points[0].rate, lambda x, *p: -1.5 * p[1]),
        (bound.dirichlet[0][1], lambda x, *p: p[4]),
        (bound.neumann[0][1], lambda x, *p: p[0] * x[1]),
        (bound.robin[0].h, lambda x, *p: p[2] * (x[0] > 0.3)),
        (bound.robin[0].ambient, lambda x, *p: p[4] + 1),
    ]:
        assert_equals(data, exact, bound.mesh)
        assert set(data.pieces) <= set(bound.data)
    unused = ["parameters.κ: no value depends on it, so it has no effect."]
    assert caplog.messages == unused * (msh.comm.rank == 0)


@pytest.mark.parametrize(
    ("value", "digest"),
    [
        ("where(x + y == 0.3, 2, exp(-x/4))", "8bc67af4970275d2d4238c0aac1237c5"),
        ("2*k*cos(x)*3 - (y < 0.3)*k/4 + 1", "4d4af0bca1b22b4a28d570912960465f"),
        (lambda x, k: k * x[0] + (x[1] < 0.3), "6e4d3f10a86abd81bac697979d60d3d2"),
    ],
)
def test_signatures_are_those_that_released_checkpoints_hold(value, digest):
    named = declared({"k": {"distribution": "uniform", "range": [1, 3]}})
    datum = bind_affine(value, layers(), "k", named=named)
    assert _Digester(named).entry(datum)["exact"] == digest


def test_a_function_whose_formula_is_not_affine_or_not_its_own_is_judged_by_its_values():
    def only_affine_for_symbols(x, brick):
        return brick ** (2 if isinstance(brick, float) else 1) + x[0]

    for value in (lambda x, brick: np.abs(brick) * x[0], lambda x, brick: float(brick) * x[0]):
        data = bind_affine(value, layers(), "key", named=NAMED)
        assert_equals(data, lambda x, brick, *_: brick * x[0], layers())
    with pytest.raises(InputError, match="not affine in brick"):
        bind_affine(only_affine_for_symbols, layers(), "key", named=NAMED)
