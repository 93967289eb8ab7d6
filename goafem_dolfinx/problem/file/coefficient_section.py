"""The coefficient section of a problem file: which random field its keys describe."""

from pathlib import Path
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.fields import text
from goafem_dolfinx.fields.affine import AffineField
from goafem_dolfinx.fields.covariance import COVARIANCES
from goafem_dolfinx.fields.fourier import FourierField
from goafem_dolfinx.fields.karhunen_loeve import KarhunenLoeveField
from goafem_dolfinx.fields.lognormal import LognormalField
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.named import Keyed
from goafem_dolfinx.fields.random_field import RandomField
from goafem_dolfinx.fields.text import Table
from goafem_dolfinx.problem.file.sections import path_of

#: The class of each expansion, the keys that it needs, and those that it may have.
_EXPANSIONS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "fourier": (FourierField, ("decay",), ("amplitude", "terms")),
    "karhunen-loeve": (
        KarhunenLoeveField,
        ("covariance", "std", "length"),
        ("terms", "captured", "smoothness"),
    ),
}
_LOGNORMAL = ("median", "log_std", "log10_std", "angle", "measurements")
_NUMBERS = ("decay", "amplitude", "terms", "length", "captured", "smoothness", "angle")
#: What a lognormal field takes in place of some keys.
_REPLACED = {
    "mean": "median, which is the mean over exp(σ²/2), with σ the standard deviation of ln a",
    "value": "median",
    "std": "log_std or log10_std, the standard deviation of its logarithm",
}


def field(section: Table, named: Named, folder: Path) -> RandomField:
    """The random field of a section that has neither ``anisotropy`` nor ``reaction``."""
    given = {
        key: text.certain(raw, f"coefficient.{key}", named) if key in _NUMBERS else raw
        for key, raw in section.items()
        if key != "expansion"
    }
    if isinstance(given.get("measurements"), str):
        given["measurements"] = path_of(given["measurements"], folder, "coefficient.measurements")
    distribution = section.get("distribution")
    if isinstance(distribution, dict) and list(map(text.plain, distribution)) == ["name"]:
        (distribution,) = distribution.values()
    if text.plain(distribution) == "lognormal":
        del given["distribution"]
        return _lognormal(given, section.get("expansion"))
    for key in section:
        if key in _LOGNORMAL or (key == "expansion" and text.plain(section[key]) == "lognormal"):
            raise InputError(
                f'coefficient.{key}: for a lognormal field, write distribution = "lognormal".'
            )
    if "value" in given and "mean" in given:
        raise InputError("coefficient.value: this stands in place of mean. Remove one of the two.")
    if "value" in given:
        given["mean"] = Keyed(given.pop("value"), "coefficient.value")
    given, common = {"mean": 1.0} | given, ("mean", "distribution")
    if "expansion" not in section:
        text.only(given, [*common, "modes"], "coefficient", "without coefficient.expansion")
        return AffineField(**given)
    name = text.choice(section["expansion"], _EXPANSIONS, "coefficient.expansion", "expansion")
    kind, needed, optional = _EXPANSIONS[name]
    _check_keys(given, name, needed, (*common, *optional))
    return kind(**given)


def _lognormal(given: Table, expansion: object) -> LognormalField:
    for key, other in _REPLACED.items():
        if key in given:
            raise InputError(f"coefficient.{key}: a lognormal field is given by its {other}.")
    name = "karhunen-loeve"
    if expansion is None:
        text.only(given, ["median", "modes"], "coefficient", f'without expansion = "{name}"')
        return LognormalField(**given)
    text.choice(expansion, [name], "coefficient.expansion", "lognormal expansion")
    _check_keys(given, name, ("covariance", "length"), (*_LOGNORMAL, *_EXPANSIONS[name][2]))
    # Stored signatures hold the name that the class was given, which from a file is the usual one.
    usual = text.choice(given["covariance"], COVARIANCES, "coefficient.covariance", "covariance")
    given["covariance"] = usual
    return LognormalField(**given)


def _check_keys(given: Table, name: str, needed: tuple[str, ...], others: tuple[str, ...]) -> None:
    text.only(given, needed + others, "coefficient", f"in the {name} expansion")
    text.require(given, needed, "coefficient", f"the {name} expansion")
