"""Goal-oriented adaptive multilevel stochastic Galerkin FEM on FEniCSx.

State a :class:`Problem`, or read one with :func:`read_problem`, and pass it to :func:`solve`.
The names in ``__all__`` are the public interface. DOLFINx loads when the first of them is used.
"""

import importlib as _importlib
import typing as _typing

from goafem_dolfinx import runtime as _runtime
from goafem_dolfinx._version import __version__
from goafem_dolfinx.errors import InputError, SolverError

if _typing.TYPE_CHECKING:
    from goafem_dolfinx.chaos.distributions import Beta, TruncatedNormal, Uniform
    from goafem_dolfinx.cli.problem_file import read_problem
    from goafem_dolfinx.fields.affine import AffineField
    from goafem_dolfinx.fields.fourier import FourierField
    from goafem_dolfinx.fields.karhunen_loeve import KarhunenLoeveField
    from goafem_dolfinx.goals.quantities import Integral, Outflow, PointValue, Transform
    from goafem_dolfinx.goals.statistics import (
        Compose,
        Goal,
        Mean,
        SecondMoment,
        StandardDeviation,
        Statistic,
        Variance,
    )
    from goafem_dolfinx.history import Level
    from goafem_dolfinx.loading import load
    from goafem_dolfinx.meshes.builtin import builtin_domain
    from goafem_dolfinx.meshes.domain import Domain
    from goafem_dolfinx.meshes.files.reading import read_mesh
    from goafem_dolfinx.problem import Problem
    from goafem_dolfinx.results.result import Result
    from goafem_dolfinx.settings import Adaptivity
    from goafem_dolfinx.solving import iterate, solve
    from goafem_dolfinx.validating import validate

__all__ = [
    "Adaptivity",
    "AffineField",
    "Beta",
    "Compose",
    "Domain",
    "FourierField",
    "Goal",
    "InputError",
    "Integral",
    "KarhunenLoeveField",
    "Level",
    "Mean",
    "Outflow",
    "PointValue",
    "Problem",
    "Result",
    "SecondMoment",
    "SolverError",
    "StandardDeviation",
    "Statistic",
    "Transform",
    "TruncatedNormal",
    "Uniform",
    "Variance",
    "__version__",
    "builtin_domain",
    "iterate",
    "load",
    "read_mesh",
    "read_problem",
    "solve",
    "validate",
]

_HOMES = {
    "chaos.distributions": ("Beta", "TruncatedNormal", "Uniform"),
    "cli.problem_file": ("read_problem",),
    "fields.affine": ("AffineField",),
    "fields.fourier": ("FourierField",),
    "fields.karhunen_loeve": ("KarhunenLoeveField",),
    "goals.quantities": ("Integral", "Outflow", "PointValue", "Transform"),
    "goals.statistics": (
        "Compose",
        "Goal",
        "Mean",
        "SecondMoment",
        "StandardDeviation",
        "Statistic",
        "Variance",
    ),
    "history": ("Level",),
    "loading": ("load",),
    "meshes.builtin": ("builtin_domain",),
    "meshes.domain": ("Domain",),
    "meshes.files.reading": ("read_mesh",),
    "problem": ("Problem",),
    "results.result": ("Result",),
    "settings": ("Adaptivity",),
    "solving": ("iterate", "solve"),
    "validating": ("validate",),
}

_runtime.provide_cache()


def __getattr__(name: str) -> _typing.Any:
    for module, names in _HOMES.items():
        if name in names:
            _runtime.require_dolfinx()
            globals()[name] = getattr(_importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
