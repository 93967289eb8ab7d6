"""A digest of how each part of a problem is stated, from the formulas that it traces to.

Equal digests prove that two parts are the same, which the fingerprint's values at some points
cannot. Unequal ones prove nothing, since one function can be written in many ways.
"""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypedDict

import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from goafem_dolfinx.adaptivity.targets import Target
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.fields.body import OfTheBody
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.piecewise import NormalComponent, PiecewisePolynomial
from goafem_dolfinx.fields.ufl_values import ParameterSymbol
from goafem_dolfinx.goals.binding import Basic, BoundGoal, BoundPointValue
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.pointwise import Pointwise
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.statistics import Mean, Quantile

_COMMUTATIVE = ("add", "multiply", "Sum", "Product")
#: The attributes of a random field that its bound modes and distributions hold in another form.
_BOUND = ("mean", "median", "modes", "std", "log_std", "log10_std", "distribution", "captured")
#: Other machines may fold constants with other rounding.
_ROUNDING = 1e-10


class Entry(TypedDict):
    """The signature of one part of a problem.

    Attributes:
        exact: A digest of all of it, or None if it has a function that cannot be traced.
        form: A digest of its operations, without the numbers and arrays.
        numbers: Its numbers whose change may not show at the fingerprint's points, ascending.
    """

    exact: str | None
    form: str
    numbers: list[float]


type Signature = dict[str, Entry]


def take(problem: BoundProblem, coefficient: Any, goals: Sequence[Target]) -> Signature:
    """The signature of all but the mesh and the distributions, by problem-file key.

    ``coefficient`` is the problem's as it was given, which has the settings of an expansion.
    """
    mesh, field, named = problem.mesh, problem.field.as_bound, problem.parameters

    def stated[T](entries: Iterable[tuple[tuple[int, ...], T]]) -> dict[str, T]:
        return {str((m,)): f for m, f in named.stated((m[0], f) for m, f in entries if m).items()}

    exponents = named.stated((m, field.exponent(m)) for m in field.exponential)
    modes = stated(field.separated(field.terms or field.named + 1))
    modes |= {f"exponent {m}": exponent for m, exponent in exponents.items()}
    terms = field.terms and len(named.stated(enumerate(range(field.terms))))
    tensors = {str(m): k for m, k in problem.tensors.items() if not m}
    tensors |= stated(problem.tensors.items())

    def conditions(given: Iterable[tuple]) -> list:
        return [[mesh.facets[facets], *data] for facets, *data in given]

    parts = {
        "coefficient.mean": _Expanded(field.mean),
        "coefficient.modes": [
            *([m, _Expanded(mode)] for m, mode in modes.items()),
            *(str(terms), _settings(coefficient)),
            *([field.mixed] if field.mixed else []),
            *([field.whole.std] if field.whole else []),
        ],
        "coefficient.anisotropy": [*map(list, tensors.items())] or problem.anisotropy,
        "coefficient.reaction": problem.reaction,
        "source.value": problem.source,
        "source.flux": problem.flux,
        "source.modes": problem.source_modes,
        "source.points": [[at.x.tolist(), rate] for at, rate in problem.points],
        "boundary.dirichlet": conditions(problem.dirichlet),
        "boundary.neumann": conditions(problem.neumann),
        "boundary.robin": conditions(problem.robin),
        **({"boundary.contact": conditions(problem.contacts)} if problem.contacts else {}),
        **{
            f"parameters.{name}": sorted((parameter.to_dict() | {"unit": None}).items())
            for name, parameter in named.items()
        },
        **named.by_value(),
        **({} if named.correlation is None else {"correlation": named.correlation}),
        **{key_of(target): _goal(target.goal, mesh) for target in goals},
        **{
            f"observations.{name}": [_goal(goal, mesh), observed, noise]
            for name, goal, observed, noise in goals[0].observations
        },
    }
    return {key: _Digester(named).entry(part) for key, part in parts.items()}


def key_of(target: Target) -> str:
    """A goal's key in a problem file."""
    return "goal" if target.name is None else f"goals.{target.name}"


def is_same(old: Entry | None, new: Entry | None) -> bool:
    """Whether two parts are shown to be the same."""
    return bool(old and new and old["exact"] and old["exact"] == new["exact"])


def has_other_numbers(old: Entry | None, new: Entry | None) -> bool:
    """Whether two parts have the same operations, and numbers that differ by more than rounding."""
    if not (old and new and old["form"] == new["form"]):
        return False
    a, b = (np.array(entry["numbers"], dtype=float) for entry in (old, new))
    close = np.isclose(a[:, None], b, rtol=_ROUNDING, atol=0)
    return not (close.any(axis=0).all() and close.any(axis=1).all())


class _Expanded(NamedTuple):
    """A part of a random field. The field's settings determine any smooth rules in it."""

    function: CoefficientFunction


class _Expression(NamedTuple):
    """A goal's UFL expression, with what each terminal that is no variable stands for."""

    pointwise: Pointwise
    terminals: Mapping[Any, Any] = {}


class _Digests(NamedTuple):
    exact: str
    form: str


class _Digester:
    """Digests one part: nested lists of words, numbers, arrays, data and expressions.

    Anything else, such as a function, cannot be compared.
    """

    def __init__(self, named: Named) -> None:
        self._named, self._numbers, self._is_traced = named, set[float](), True

    def entry(self, part: Any) -> Entry:
        """The part's signature."""
        exact, form = self._any(part)
        numbers = sorted(self._numbers)
        return {"exact": exact if self._is_traced else None, "form": form, "numbers": numbers}

    def _any(self, part: Any) -> _Digests:
        # Checkpoints hold digests of these words, and of the names of a formula's operations.
        match part:
            case None | str() | bool():
                return _joined(str(part))
            case Real():
                self._numbers.add(float(part))
                return _number(float(part))
            case np.ndarray():
                return _Digests(_hashed((part + 0.0).astype("<f8").tobytes()), "array")
            case CoefficientFunction():
                modes = self._named.stated(sorted(part.modes.items())).items()
                rest = [*([str(m), f] for m, f in modes), *([part.mixed] if part.mixed else [])]
                return _joined("datum", self._formula(part.formula), *map(self._any, rest))
            case Formula():
                return self._formula(part)
            case _Expanded():
                return self._formula(part.function.formula, is_expanded=True)
            case _Expression():
                return self._expression(*part)
            case PiecewisePolynomial():
                return self._any([a for a in vars(part).values() if isinstance(a, np.ndarray)])
            case NormalComponent():
                return _joined(f"normal {part.axis}")
            case OfTheBody():
                return _joined(f"body {part.name}")
            case list() | tuple():
                return _joined("list", *map(self._any, part))
        self._is_traced = False
        return _joined("unknown")

    def _formula(self, formula: Formula, is_expanded: bool = False) -> _Digests:
        def digests(node: Formula, operands: list[_Digests]) -> _Digests:
            detail = node.detail
            is_mode = is_expanded and node.name == "smooth"
            if node.name == "coordinate":
                label = _joined(str(detail))
            elif is_mode and not isinstance(detail, PiecewisePolynomial):
                label = _joined("mode")
            elif formula.is_plain and isinstance(detail, Real):  # Its values show any change.
                label = _number(float(detail))
            else:
                label = self._any(detail)
            return _joined(node.name, label, *operands)

        return formula.fold(digests)

    def _expression(self, pointwise: Pointwise, terminals: Mapping[Any, Any]) -> _Digests:
        digests = {symbol: _joined(f"variable {k}") for k, symbol in enumerate(pointwise.variables)}
        digests |= {terminal: self._any(value) for terminal, value in terminals.items()}
        for node in unique_post_traversal(pointwise.expression):
            if isinstance(node, ufl.classes.MultiIndex):
                digests[node] = _joined(str([*map(int, node)]))
            elif not isinstance(node, ufl.classes.Terminal):
                digests[node] = _joined(
                    type(node).__name__, *(digests[o] for o in node.ufl_operands)
                )
            elif node not in digests:
                digests[node] = self._any(float(node))
        return digests[pointwise.expression]


def _joined(name: str, *operands: _Digests) -> _Digests:
    order = sorted if name in _COMMUTATIVE else list
    texts = (" ".join([name, *order(operand[k] for operand in operands)]) for k in range(2))
    return _Digests(*(_hashed(text.encode()) for text in texts))


def _number(value: float) -> _Digests:
    return _Digests((value + 0.0).hex(), "number")


def _hashed(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=16).hexdigest()


def _settings(coefficient: Any) -> Any:
    """What a random field's modes depend on besides its values, such as a correlation length."""
    if not hasattr(coefficient, "bind"):
        return []
    if not type(coefficient).__module__.startswith("goafem_dolfinx."):
        return coefficient
    given = {f.name: getattr(coefficient, f.name) for f in dataclasses.fields(coefficient)}
    settings = [
        [name, np.ravel(value).tolist()]
        for name, value in given.items()
        if name not in _BOUND and value is not None
    ]
    return settings + ["decimal"] * (given.get("log10_std") is not None)


def _goal(goal: BoundGoal | None, mesh: InitialMesh) -> Any:
    if goal is None:
        return None
    leaves = [
        [
            kind.__name__ if (kind := type(leaf.statistic)).__module__ == Mean.__module__ else kind,
            *map(_Expression, leaf.variables),
            *([leaf.statistic.probability] if isinstance(leaf.statistic, Quantile) else []),
        ]
        for leaf in goal.leaves
    ]
    return [[_quantity(q, mesh) for q in goal.quantities], leaves, _Expression(goal.function)]


def _quantity(quantity: Basic, mesh: InitialMesh) -> list:
    if isinstance(quantity, BoundPointValue):
        return ["point", quantity.at.x.tolist()]
    facets = None if quantity.facets is None else mesh.facets[quantity.facets]
    if isinstance(quantity, BoundExtreme):
        return ["extreme", quantity.sign, quantity.window, facets]
    if not isinstance(quantity, Integrand):
        return ["outflow", facets]

    def meaning(terminal: Any, value: Any) -> Any:
        if isinstance(terminal, ParameterSymbol):
            return f"parameter {terminal.name}"
        if isinstance(terminal, ufl.Constant):
            return value(None, None).tolist()
        return value if isinstance(value, CoefficientFunction) else type(terminal).__name__

    terminals = {terminal: meaning(terminal, v) for terminal, v in quantity.terminals.items()}
    window = np.append(*quantity.focus).tolist() if quantity.focus else quantity.window
    return [_Expression(quantity.expression, terminals), facets, window, bool(quantity.average)]
