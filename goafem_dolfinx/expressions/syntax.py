"""From the text of an expression to its formula as written. Nothing is run as Python."""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded, look_up
from goafem_dolfinx.expressions.formula import Formula, lifted, node
from goafem_dolfinx.expressions.operations import CHAINS, CONDITIONS, MAX_DEPTH
from goafem_dolfinx.expressions.scope import telling_the_equation

MAX_LENGTH = 100_000  # Room for thousands of terms, and a limit on the time that a text can take.
#: The operation of each function. Of two names for one operation, messages use the first.
FUNCTIONS = {
    **{"sqrt": "sqrt", "exp": "exp", "log": "log", "ln": "log", "log10": "log10"},
    "abs": "absolute",
    **{n: n for n in ("sign", "erf", "floor", "ceil", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{prefix + n: "arc" + n for prefix in ("a", "arc") for n in ("sin", "cos", "tan")},
    **{"atan2": "arctan2", "hypot": "hypot", "pow": "pow", "mod": "mod"},
    **{"min": "minimum", "max": "maximum", "where": "where"},
}
#: The number of arguments of the functions that take several. A chain also takes more.
_ARGUMENTS = {**dict.fromkeys(("atan2", "hypot", "pow", "mod", "min", "max"), 2), "where": 3}
_OPERATORS = {
    **{"+": "add", "-": "negative", "*": "multiply", "/": "divide", "**": "pow"},
    **{"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"},
    **{"==": "equal", "!=": "not_equal", **{n: f"logical_{n}" for n in ("and", "or", "not")}},
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
#: What these names mean in small letters. In capitals, they are free for parameters.
RESERVED = {
    **dict.fromkeys("xyz", "a coordinate"),
    **dict.fromkeys(("u", "u_x", "u_y", "u_z"), "the solution"),
    **{"a": "the coefficient", "q": "the goal's quantity", "e": "a constant"},
}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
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
_TOKEN = re.compile(rf"(?i:{_NUMBER})|[A-Za-z_\x80-\U0010ffff][\w\x80-\U0010ffff]*|\*\*|[<>=!]=|\S")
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


def read(text: str, variables: Sequence[str], key: str, named: Collection[str] = ()) -> Formula:
    """The formula of a text, with no constant folded yet.

    Letter case matters only where two names differ by nothing else: an exact match wins.

    Args:
        text: The expression.
        variables: The names that it may use. Of these, x, y and z are the coordinates.
        key: The problem-file key that starts the message of an error.
        named: The parameters that it may name. Each is a variable, spelt as it is here.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{key}: the expression has {len(text)} characters, and the limit is {MAX_LENGTH}. "
            "Shorten it, or give a function in Python."
        )
    source, names = _plain(text), [*variables, *named]
    tokens = [token if token in names else token.lower() for token in _TOKEN.findall(source)]
    return _Reader(text, source.lower(), names, key, tokens).whole()


def names_in(text: str, named: Collection[str]) -> list[str]:
    """The parameters among ``named`` that a text names."""
    words = set(_WORD.findall(_plain(text)))
    alike = {folded(word) for word in words.difference(named, RESERVED)}
    return [name for name in named if name in words or folded(name) in alike]


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).translate(TYPESET).split())


@dataclass
class _Reader:
    """A parser by precedence, with Python's grammar. A chain of operators is one operation.

    A first pass builds nodes that hold just their token, and a second looks the tokens up.
    """

    text: str
    source: str
    variables: Sequence[str]
    key: str
    tokens: list[str]
    position: int = 0

    def whole(self) -> Formula:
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

    def tree(self, level: int, nesting: int) -> Formula:
        """What follows, as far as its operators bind at least as tightly as a level's."""
        if nesting > 3 * MAX_DEPTH:
            raise self.too_deep()
        if level <= _NOT and self.take("not"):
            tree = _token("not", self.tree(_NOT, nesting + 1))
        elif sign := self.take("+", "-"):
            tree = _token(sign, self.tree(len(_LEVELS), nesting + 1))
        else:
            tree = self.atom(nesting + 1)
            if self.take("**"):
                tree = _token("**", tree, self.tree(len(_LEVELS), nesting + 1))
        for binding in reversed(range(level, len(_LEVELS))):
            links = []
            while operator := self.take(*_LEVELS[binding]):
                links.append((operator, self.tree(binding + 1, nesting + 1)))
            tree = self.chain(tree, links) if links else tree
        return tree

    def atom(self, nesting: int) -> Formula:
        token = self.take(self.ahead)
        if re.match(r"\.?[0-9]", token):
            return lifted(self.number(token))
        if token != "(" and (not token.isidentifier() or token in _OPERATORS):
            raise self.unreadable()
        if token != "(" and not self.take("("):
            return _token(token)
        operands = [self.tree(0, nesting)]
        while token != "(" and self.take(",") and self.ahead != ")":
            operands.append(self.tree(0, nesting))
        if not self.take(")"):
            raise self.unreadable()
        return operands[0] if token == "(" else _token(token, *operands)

    def number(self, token: str) -> float:
        try:
            value = int(token, 0) if re.fullmatch(r"[\d_]+|0[xob].*", token) else float(token)
        except ValueError:
            raise self.unreadable() from None
        return float(value) if value < 1e308 else math.inf

    def chain(self, first: Formula, links: list[tuple[str, Formula]]) -> Formula:
        """The tree of operands that operators of one level join."""
        operators, rest = zip(*links, strict=True)
        if operators[0] in ("and", "or"):
            return _token(operators[0], first, *rest)
        if operators[0] in ("+", "-"):
            terms = (term if op == "+" else _token("-", term) for op, term in links)
            return _token("+", *_leading(first, "+"), *terms)
        if operators[0] in _COMPARISONS:
            if any(map(_has_chain, rest[:-1])):
                # Each middle term is used twice, so nested chains would grow exponentially.
                raise InputError(f"{self.key}: write nested chains of comparisons with and.")
            parts = list(map(_token, operators, [first, *rest], rest))
            return parts[0] if len(parts) == 1 else _token("and", *parts)
        factors, is_long = [*_leading(first, "*")], operators.count("/") > _QUOTIENTS
        for operator, factor in links:
            if operator == "*" or is_long:
                factors.append(factor if operator == "*" else _token("/", lifted(1), factor))
            else:
                factors = [_token("/", _product(factors), factor)]
        return _product(factors)

    def resolved(self, tree: Formula, depth: int) -> Formula:
        """The tree with its variables and functions looked up."""
        if depth > MAX_DEPTH:
            raise self.too_deep()
        if not tree.operands:
            return self.name(tree.detail) if tree.name == "token" else tree
        name = _OPERATORS.get(tree.detail) or self.function(tree.detail, len(tree.operands))
        operands = [self.resolved(operand, depth + 1) for operand in tree.operands]
        # Logic takes truth values, and so does where at first. Elsewhere they count as 0 and 1.
        for k in () if name.startswith("logical") else range(name == "where", len(operands)):
            if operands[k].name in CONDITIONS:
                operands[k] = Formula("indicator", (operands[k],))
        return Formula(name, tuple(operands))

    def name(self, name: str) -> Formula:
        if name in ("nan", "inf", "infinity"):
            return lifted(math.inf)
        if name in ("z", "u_z") and name not in self.variables and "y" in self.variables:
            raise InputError(f"{self.key}: there is no {name} on a 2D mesh. Use x and y.")
        if re.fullmatch(r"y_?\d+", name):
            raise InputError(
                f"{self.key}: a parameter such as {name} cannot appear in an expression. "
                "List what it multiplies under modes, or give it a name under [parameters]."
            )
        if name not in self.variables and name not in _CONSTANTS:
            # A goal does depend on u, though not every part of it may name u.
            is_excused = self.key.startswith("goal") and name.startswith("u")
            if name in RESERVED and name.upper() in self.variables:
                raise InputError(
                    f"{self.key}: {name} is {RESERVED[name]}, which has no value here. For the "
                    f"parameter, write {name.upper()}."
                )
            with nullcontext() if is_excused else telling_the_equation(name):
                name = look_up(name, [*self.variables, *_CONSTANTS], self.key, "variable")
        if name in ("x", "y", "z"):
            return node("coordinate", detail="xyz".index(name))
        return lifted(_CONSTANTS[name]) if name in _CONSTANTS else node("variable", detail=name)

    def function(self, name: str, count: int) -> str:
        name = name.lower()
        if name not in FUNCTIONS and folded(name) in map(folded, [*self.variables, *_CONSTANTS]):
            raise self.unreadable("Write products with *.")
        with telling_the_equation(name):
            name = look_up(name, FUNCTIONS, self.key, "function")
        least, is_chain = _ARGUMENTS.get(name, 1), FUNCTIONS[name] in CHAINS
        if count < least or (count > least and not is_chain):
            wanted = f"{least}{' or more' * is_chain}"
            comma = f" {DECIMAL_COMMA}" if re.search(r"\d,\d", self.source) else ""
            raise InputError(f"{self.key}: give {name} {wanted} argument(s), not {count}.{comma}")
        return FUNCTIONS[name]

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


def _token(token: str, *operands: Formula) -> Formula:
    """A name, or an operator or a function with its operands, before it is looked up."""
    return Formula("token", operands, token)


def _leading(tree: Formula, name: str) -> tuple[Formula, ...]:
    """The operands that the first one of a chain stands for, as (a + b) does in (a + b) + c."""
    return tree.operands if tree.detail == name else (tree,)


def _product(factors: list[Formula]) -> Formula:
    return factors[0] if len(factors) == 1 else _token("*", *factors)


def _has_chain(tree: Formula) -> bool:
    """Whether some comparisons in a tree share a term."""
    seen, stack = set(), [tree]
    while stack:
        if (part := stack.pop()).operands:
            if part in seen:
                return True
            seen.add(part)
            stack += part.operands
    return False
