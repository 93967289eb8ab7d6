"""The distributions of scipy.stats, by name or as objects. That module is slow to load."""

import difflib
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing, plain
from goafem_dolfinx.chaos.marginals import Continuous, Tabulated, tabulated

_DISCRETE = (
    "is discrete, and a parameter must be continuous. For a few values, write distribution = "
    '"empirical", and repeat each under values in proportion to its probability.'
)
#: Common names of distributions that SciPy calls otherwise, for a message to suggest.
_USUAL = {
    **{"weibull": "weibull_min", "gumbel": "gumbel_r", "gaussian": "normal", "student": "t"},
    **{"exponential": "expon", "gev": "genextreme", "pert": "beta"},
}
_TABLES: dict[tuple, Tabulated] = {}


def shapes(
    written: str, ours: Collection[str], key: str, choices: str
) -> tuple[str, tuple[str, ...]]:
    """The name of a continuous distribution as SciPy spells it, and its shape keywords."""
    from scipy import stats

    if (name := _names().get(plain(written))) is None:
        known = {plain(name): name for name in (*_names().values(), *ours)} | _USUAL
        near = difflib.get_close_matches(plain(written)[:100], known, n=1)
        hint = f" Did you mean {known[near[0]]!r}?" if near else ""
        raise InputError(f"{key}: there is no distribution {brief(written)}.{hint} {choices}")
    if isinstance(law := getattr(stats, name), stats.rv_discrete):
        raise InputError(f"{key}: {name} {_DISCRETE}")
    return name, _shapes(law)


def stated(given: Any, others: Mapping[str, Any], key: str) -> tuple[str, dict[str, Any]]:
    """A frozen distribution, or an array of values, as a name and its keys.

    One that has no name in scipy.stats is stated by its table. ``others`` may truncate it.
    """
    if not hasattr(given, "support"):
        if np.ndim(np.asarray(given, dtype=object)) != 1:
            raise InputError(
                f"{key}: give a distribution's name, a frozen distribution of scipy.stats or a "
                f"list of values, not {brief(given)}."
            )
        return "empirical", {"values": given, **others}
    from scipy import stats

    law: Any = getattr(given, "dist", given)
    if isinstance(law, stats.rv_discrete) or "Discrete" in str(type(law).__mro__):
        raise InputError(f"{key}: this distribution {_DISCRETE}")
    if law is given and isinstance(law, stats.rv_continuous) and law.numargs:
        raise InputError(f"{key}: call {law.name} with its {law.shapes}, which freezes it.")
    namesake = getattr(stats, str(getattr(law, "name", "")), None)
    if law is not given and isinstance(namesake, type(law)):
        names = *_shapes(law), "loc", "scale"
        keywords = dict(zip(names, given.args, strict=False)) | given.kwds
        if law.name not in ("uniform", "beta", "loguniform", "norm"):  # Ours have these names.
            return law.name, keywords | dict(others)
        if not others and (ours := _ours(law.name, **keywords)):
            return ours
    if others.keys() - {"range"}:
        raise InputError(f"{key}: a frozen distribution takes only a range and a unit beside it.")
    table = _table(given, others.get("range"), key, "this distribution").to_dict()
    return table.pop("name"), {name: value for name, value in table.items() if value is not None}


def table(entry: Mapping[str, Any], key: str) -> Tabulated:
    """The table of the distribution that has some name, keywords and range."""
    from scipy import stats

    if (identity := tuple(sorted(entry.items()))) not in _TABLES:
        keywords = dict(entry)
        name, ends = keywords.pop("distribution"), keywords.pop("range", None)
        words = f"{name} with {listing(f'{k} = {v:g}' for k, v in keywords.items())}"
        _TABLES[identity] = _table(getattr(stats, name)(**keywords), ends, key, words)
    return _TABLES[identity]


def _table(frozen: Any, ends: Any, key: str, words: str) -> Tabulated:
    if np.shape(frozen.support()) != (2,) or np.isnan(frozen.support()).any():
        raise InputError(
            f"{key}: scipy.stats does not define {words}. Give single numbers, a positive scale, "
            "and shapes within the limits of its documentation."
        )
    law = Continuous.of(frozen)
    if ends is not None and not law.mass(*ends) > 1e-100:
        raise InputError(f"{key}.range: the distribution has no probability in this range.")
    if (result := tabulated(law if ends is None else law.within(*ends))) is None:
        raise InputError(
            f"{key}: the quantiles of {words} are not distinct in double precision. Give it a "
            "wider spread, or a milder shape."
        )
    return result


def _ours(name: str, a: Any = 1, b: Any = 1, loc: Any = 0, scale: Any = 1) -> Any:
    """A distribution of SciPy's as one of ours, whose polynomials the Galerkin method knows."""
    if name == "norm":
        return "normal", {"mean": loc, "std": scale}
    if name == "loguniform":
        return None if loc else ("log-uniform", {"range": (a * scale, b * scale)})
    return name, {"range": (loc, loc + scale)} | ({"alpha": a, "beta": b} if name == "beta" else {})


def _shapes(law: Any) -> tuple[str, ...]:
    return tuple((law.shapes or "").replace(",", " ").split())


@cache
def _names() -> dict[str, str]:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    return {plain(name): name for name, law in vars(stats).items() if isinstance(law, kinds)}
