"""From the text of an expression to a tree of known operations. Nothing is run as Python."""

import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded, look_up
from goafem_dolfinx.fields.scope import telling_the_equation

MAX_LENGTH = 100_000
MAX_DEPTH = 100


@dataclass(frozen=True)
class Operation:
    """An operator or a function, applied to its operands."""

    name: str
    operands: tuple["Tree", ...]


type Tree = float | str | Operation

_CONSTANTS = {"pi": math.pi, "e": math.e}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
CONDITIONS = (*_COMPARISONS, "and", "or", "not")
#: The operators between two operands, from the loosest to the tightest, but for the power.
_LEVELS = (("or",), ("and",), _COMPARISONS, ("+", "-"), ("*", "/"))
_NOT = _LEVELS.index(_COMPARISONS)  # What follows "not" is of this level.
_QUOTIENTS = 16  # A product with more divisions multiplies by reciprocals, so as to be flat.
TYPESET = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="}
    | {"²": "**2", "³": "**3"}
)
_WORD = re.compile(r"(?<![\w.])(?:[A-Za-z_]|[^\x00-\x7f])(?:\w|[^\x00-\x7f])*")
_NUMBER = r"0[xob][0-9a-f_]+|(?:[0-9][0-9_]*\.?|\.[0-9])[0-9_]*(?:e[-+]?[0-9][0-9_]*)?"
_TOKEN = re.compile(rf"{_NUMBER}|[A-Za-z_\x80-\U0010ffff][\w\x80-\U0010ffff]*|\*\*|[<>=!]=|\S")
DECIMAL_COMMA = "Write decimals with a point, as in 0.5: no decimal comma or thousands separator."
_HINTS = (
    (r"\d,\d", DECIMAL_COMMA),
    (r"[&|~]|!(?!=)", "Join conditions with and, or, not."),
    (r"(?<![<>=!])=(?!=)", "Compare with ==, <= or >=."),
    (r"\d[ '’]\d", "Write numbers without a thousands separator."),  # noqa: RUF001
    (r"%", "Write a percentage as a fraction, and a remainder as mod(a, b)."),
    (r"\bif\b|\?", "Choose between values with where(condition, a, b)."),
    (r"\b(np|numpy|math|ufl)\.", "Write functions and pi without a prefix."),
    (r"[a-z]\[", "The coordinates are x, y and z."),
    (r"(\b[\d.]{1,30}|\)) ?(?!e[-+]?\d|and\b|or\b)[a-z(]", "Write products with *, and no units."),
)


def parse_tree(
    text: str,
    variables: Sequence[str],
    functions: Mapping[str, range],
    key: str,
    named: Collection[str] = (),
) -> Tree:
    """The tree of an expression, in any letter case.

    Args:
        text: The expression.
        variables: The names that it may use.
        functions: The numbers of arguments that each function takes.
        key: The problem-file key that starts the message of an error.
        named: The parameters that it may name. Each is a leaf, spelt as it is here.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{key}: the expression has {len(text)} characters, and the limit is {MAX_LENGTH}. "
            "Shorten it, or give a function in Python."
        )
    source = _plain(text)
    reader = _Reader(text, source, [*variables, *named], functions, key, _TOKEN.findall(source))
    return reader.whole()


def names_in(text: str, named: Collection[str]) -> list[str]:
    """Those of some parameters that a text names."""
    words = {folded(word) for word in _WORD.findall(_plain(text))}
    return [name for name in named if folded(name) in words]


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).translate(TYPESET).lower().split())


@dataclass
class _Reader:
    """A parser by precedence, with Python's grammar. A chain of operators is one operation."""

    text: str
    source: str
    variables: Sequence[str]
    functions: Mapping[str, range]
    key: str
    tokens: list[str]
    position: int = 0

    def whole(self) -> Tree:
        # The form is judged first, since it explains an unknown name such as that in np.pi.
        tree = self.tree(0, 0)
        if self.ahead:
            raise self.unreadable()
        return self.resolved(tree, 0)

    @property
    def ahead(self) -> str:
        """The next token, which is empty at the end."""
        return self.tokens[self.position] if self.position < len(self.tokens) else ""

    def take(self, *wanted: str) -> str:
        """Pass the next token and return it, if it is one of those wanted."""
        if (token := self.ahead) not in wanted:
            return ""
        self.position += 1
        return token

    def tree(self, level: int, nesting: int) -> Tree:
        """What follows, as far as its operators bind at least as tightly as a level's."""
        if nesting > 3 * MAX_DEPTH:
            raise self.too_deep()
        if level <= _NOT and self.take("not"):
            tree: Tree = Operation("not", (self.tree(_NOT, nesting + 1),))
        elif sign := self.take("+", "-"):
            tree = Operation(sign, (self.tree(len(_LEVELS), nesting + 1),))
        else:
            tree = self.atom(nesting + 1)
            if self.take("**"):
                tree = Operation("**", (tree, self.tree(len(_LEVELS), nesting + 1)))
        for own in reversed(range(level, len(_LEVELS))):
            couplings = []
            while operator := self.take(*_LEVELS[own]):
                couplings.append((operator, self.tree(own + 1, nesting + 1)))
            tree = self.chain(tree, couplings) if couplings else tree
        return tree

    def atom(self, nesting: int) -> Tree:
        token = self.take(self.ahead)
        if re.match(r"\.?[0-9]", token):
            return self.number(token)
        if token != "(" and (not token.isidentifier() or token in CONDITIONS):
            raise self.unreadable()
        if token != "(" and not self.take("("):
            return token
        operands = [self.tree(0, nesting)]
        while token != "(" and self.take(",") and self.ahead != ")":
            operands.append(self.tree(0, nesting))
        if not self.take(")"):
            raise self.unreadable()
        return operands[0] if token == "(" else Operation(token, tuple(operands))

    def number(self, token: str) -> float:
        try:
            value = int(token, 0) if re.fullmatch(r"[\d_]+|0[xob].*", token) else float(token)
        except ValueError:
            raise self.unreadable() from None
        return float(value) if value < 1e308 else math.inf

    def chain(self, first: Tree, couplings: list[tuple[str, Tree]]) -> Tree:
        """The tree of operands that operators of one level join."""
        operators, rest = zip(*couplings, strict=True)
        if operators[0] in ("and", "or"):
            return Operation(operators[0], (first, *rest))
        if operators[0] in ("+", "-"):
            terms = (term if op == "+" else Operation("-", (term,)) for op, term in couplings)
            return Operation("+", (*_leading(first, "+"), *terms))
        if operators[0] in _COMPARISONS:
            if any(map(_has_chain, rest[:-1])):
                # Each middle term is used twice, so nested chains would grow exponentially.
                raise InputError(f"{self.key}: write nested chains of comparisons with and.")
            parts = tuple(map(Operation, operators, itertools.pairwise([first, *rest])))
            return parts[0] if len(parts) == 1 else Operation("and", parts)
        factors, is_long = [*_leading(first, "*")], operators.count("/") > _QUOTIENTS
        for operator, factor in couplings:
            if operator == "*" or is_long:
                factors.append(factor if operator == "*" else Operation("/", (1.0, factor)))
            else:
                factors = [Operation("/", (_product(factors), factor))]
        return _product(factors)

    def resolved(self, tree: Tree, depth: int) -> Tree:
        """The tree with its variables and functions looked up."""
        if depth > MAX_DEPTH:
            raise self.too_deep()
        if not isinstance(tree, Operation):
            return self.name(tree) if isinstance(tree, str) else tree
        name = "negative" if tree.name == "-" else tree.name
        if tree.name.isidentifier() and name not in CONDITIONS:
            name = self.function(name, len(tree.operands))
        operands = tuple(self.resolved(operand, depth + 1) for operand in tree.operands)
        return Operation(name, operands)

    def name(self, name: str) -> Tree:
        if name in ("nan", "inf", "infinity"):
            return math.inf
        if name in ("z", "u_z") and name not in self.variables and "y" in self.variables:
            raise InputError(f"{self.key}: there is no {name} on a 2D mesh. Use x and y.")
        if re.fullmatch(r"y_?\d+", name):
            raise InputError(
                f"{self.key}: a parameter such as {name} cannot appear in an expression, because "
                "the method needs data that are affine in the parameters. List what multiplies "
                "each parameter under modes, or give it a name under [parameters]."
            )
        if name not in self.variables and name not in _CONSTANTS:
            # A goal does depend on u, though not every part of it may name u.
            is_excused = self.key.startswith("goal") and name.startswith("u")
            with nullcontext() if is_excused else telling_the_equation(name):
                name = look_up(name, [*self.variables, *_CONSTANTS], self.key, "variable")
        return _CONSTANTS.get(name, name)

    def function(self, name: str, count: int) -> str:
        if name not in self.functions and folded(name) in map(
            folded, [*self.variables, *_CONSTANTS]
        ):
            raise self.unreadable("Write products with *.")
        with telling_the_equation(name):
            counts = self.functions[look_up(name, self.functions, self.key, "function")]
        if count not in counts:
            wanted = f"{counts.start}{' or more' if len(counts) > 1 else ''}"
            comma = f" {DECIMAL_COMMA}" if re.search(r"\d,\d", self.source) else ""
            raise InputError(f"{self.key}: give {name} {wanted} argument(s), not {count}.{comma}")
        return name

    def unreadable(self, hint: str = "") -> InputError:
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, self.source))
        if self.source.count("(") != self.source.count(")"):
            hint = "Its brackets do not match."
        hint = hint or next(
            hints,
            f"Use numbers, {', '.join([*self.variables, 'pi'])}, + - * / **, comparisons, "
            "and functions such as sin(...).",
        )
        return InputError(f"{self.key}: cannot read {brief(self.text)}. {hint}")

    def too_deep(self) -> InputError:
        return InputError(
            f"{self.key}: the expression is nested more than {MAX_DEPTH} deep. "
            "Simplify it: many zones can be a sum, as in (x < 1)*a + (1 <= x < 2)*b + ..."
        )


def _leading(tree: Tree, name: str) -> tuple[Tree, ...]:
    """The operands that the first one of a chain stands for, as (a + b) does in (a + b) + c."""
    return tree.operands if isinstance(tree, Operation) and tree.name == name else (tree,)


def _product(factors: list[Tree]) -> Tree:
    return factors[0] if len(factors) == 1 else Operation("*", tuple(factors))


def _has_chain(tree: Tree) -> bool:
    """Whether some comparisons in a tree share a term."""
    seen, stack = set(), [tree]
    while stack:
        if isinstance(part := stack.pop(), Operation):
            if id(part) in seen:
                return True
            seen.add(id(part))
            stack += part.operands
    return False
