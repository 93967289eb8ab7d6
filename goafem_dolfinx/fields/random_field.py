"""What all random fields have in common, as the user states them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.distributions import Beta, TruncatedNormal, Uniform
from goafem_dolfinx.fields import arguments, text
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.named import bind_affine, bind_certain
from goafem_dolfinx.meshes.initial import InitialMesh

#: The class of each distribution on [-1, 1], and the keys of its arguments.
_DISTRIBUTIONS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "uniform": (Uniform, ()),
    "beta": (Beta, ("alpha", "beta")),
    "truncated-normal": (TruncatedNormal, ("sigma",)),
}


class RandomField(ABC):
    """A kind of random coefficient: a frozen dataclass whose attributes are ``[coefficient]`` keys.

    A new kind lists the attributes that hold values, and says how it is bound to a mesh.
    """

    @abstractmethod
    def _value_names(self) -> tuple[str, ...]:
        """The attributes that hold values. Only the first may name parameters."""

    @abstractmethod
    def bind(
        self, mesh: InitialMesh, parameters: int = 0, named: Named | None = None
    ) -> BoundField:
        """Check the field on a mesh, beside a source with ``parameters`` modes. Collective."""

    def with_values(self, read: Callable[[Any, str], Any]) -> Self:
        """A copy in which ``read(value, key)`` stands for each value, and for each of ``modes``."""
        result = copy.copy(self)
        for name in self._value_names():
            given, key = getattr(self, name), f"coefficient.{name}"
            if name == "modes":
                result._store(modes=tuple(read(*entry) for entry in text.entries(given, key)))
            else:
                result._store(**{name: read(given, key)})
        return result

    def data(self, mesh: InitialMesh, named: Named | None = None) -> list[CoefficientFunction]:
        """The field's values on a mesh, in the order of :meth:`with_values`. Collective."""
        values: list[tuple[Any, str]] = []
        self.with_values(lambda value, key: values.append((value, key)))
        (mean, mean_key), *others = values
        return [bind_affine(mean, mesh, mean_key, named=named)] + [
            bind_certain(value, mesh, key, 0.0 if ".modes" in key else None, named)
            for value, key in others
        ]

    def _store(self, **attributes: Any) -> None:
        """Set attributes of the frozen instance to their checked forms."""
        vars(self).update(attributes)


def listed_modes(given: Any) -> tuple[Any, ...]:
    """The values of ``coefficient.modes``."""
    return tuple(mode for mode, _ in text.entries(given, "coefficient.modes"))


def term_count(given: Any, most: int) -> int:
    """The value of ``coefficient.terms``."""
    return arguments.term_count(text.whole(given, "coefficient.terms"), most)


def distributions(given: Any) -> arguments.Distributions:
    """The value of ``coefficient.distribution``: objects, names, or tables with a ``name``."""
    key = "coefficient.distribution"
    if isinstance(given, list | tuple):
        return arguments.distributions([_distribution(*each) for each in text.entries(given, key)])
    return arguments.distributions(_distribution(given, key))


def _distribution(given: Any, key: str) -> Any:
    if not isinstance(given, str | Mapping):
        return given
    known = ("name", "alpha", "beta", "sigma")
    entry = {"name": given} if isinstance(given, str) else text.keyed(given, known, key)
    text.require(entry, ["name"], key, "a distribution")
    if text.plain(entry["name"]) in ("normal", "gaussian"):
        raise InputError(
            f"{key}: the parameters must be bounded, or the coefficient could be negative. "
            'Use { name = "truncated-normal", sigma = ... }, or a "lognormal" field.'
        )
    if text.plain(entry["name"]) == "lognormal":
        raise InputError(
            f'{key}: a field is lognormal as a whole. Write just distribution = "lognormal", or in '
            "Python make a LognormalField, and give its spread with modes or log_std."
        )
    name = text.choice(entry["name"], _DISTRIBUTIONS, key, "distribution")
    distribution, needed = _DISTRIBUTIONS[name]
    text.only(entry, ["name", *needed], key, f"for the {name} distribution")
    if not set(needed) <= set(entry):
        example = "".join(f", {parameter} = ..." for parameter in needed)
        raise InputError(f'{key}: a parameter is missing. Write {{ name = "{name}"{example} }}.')
    return distribution(*(text.number(entry[p], f"{key}.{p}") for p in needed))
