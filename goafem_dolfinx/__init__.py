"""Goal-oriented adaptive multilevel stochastic Galerkin FEM on FEniCSx.

State a :class:`Problem`, or read one with :func:`read_problem`, and pass it to :func:`solve`.
The names in ``__all__`` are the public interface. DOLFINx loads when the first of them is used.
"""

import importlib as _importlib
import typing as _typing

from goafem_dolfinx._support import mpi_first as _mpi_first
from goafem_dolfinx._support import runtime as _runtime
from goafem_dolfinx._support.errors import InputError, SolverError
from goafem_dolfinx._version import __version__

if _typing.TYPE_CHECKING:
    from goafem_dolfinx.adaptivity.history import Level
    from goafem_dolfinx.api.loading import load
    from goafem_dolfinx.api.solving import iterate, solve
    from goafem_dolfinx.api.validating import validate
    from goafem_dolfinx.chaos.distributions import Beta, TruncatedNormal, Uniform
    from goafem_dolfinx.chaos.parameters import Parameter
    from goafem_dolfinx.fields.affine import AffineField
    from goafem_dolfinx.fields.fourier import FourierField
    from goafem_dolfinx.fields.karhunen_loeve import KarhunenLoeveField
    from goafem_dolfinx.fields.lognormal import LognormalField
    from goafem_dolfinx.formats.reading import read_mesh
    from goafem_dolfinx.meshes.builtin import builtin_domain
    from goafem_dolfinx.meshes.domain import Domain
    from goafem_dolfinx.problem.file.reading import read_problem
    from goafem_dolfinx.problem.observations import Observation, read_observations
    from goafem_dolfinx.problem.quantities import (
        Expression,
        Integral,
        Maximum,
        Minimum,
        Outflow,
        PointValue,
        Transform,
    )
    from goafem_dolfinx.problem.settings import Adaptivity, NamedGoal
    from goafem_dolfinx.problem.statement import Problem
    from goafem_dolfinx.problem.statistics import (
        Compose,
        Goal,
        Mean,
        Quantile,
        SecondMoment,
        StandardDeviation,
        Statistic,
        Variance,
    )
    from goafem_dolfinx.results.result import Result

__all__ = [
    "Adaptivity",
    "AffineField",
    "Beta",
    "Compose",
    "Domain",
    "Expression",
    "FourierField",
    "Goal",
    "InputError",
    "Integral",
    "KarhunenLoeveField",
    "Level",
    "LognormalField",
    "Maximum",
    "Mean",
    "Minimum",
    "NamedGoal",
    "Observation",
    "Outflow",
    "Parameter",
    "PointValue",
    "Problem",
    "Quantile",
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
    "read_observations",
    "read_problem",
    "solve",
    "validate",
]

_HOMES = {
    "problem.observations": ("Observation", "read_observations"),
    "chaos.distributions": ("Beta", "TruncatedNormal", "Uniform"),
    "problem.file.reading": ("read_problem",),
    "chaos.parameters": ("Parameter",),
    "fields.lognormal": ("LognormalField",),
    "fields.affine": ("AffineField",),
    "fields.fourier": ("FourierField",),
    "fields.karhunen_loeve": ("KarhunenLoeveField",),
    "problem.quantities": (
        *("Expression", "Integral", "Maximum", "Minimum"),
        *("Outflow", "PointValue", "Transform"),
    ),
    "problem.statistics": (
        "Compose",
        "Goal",
        "Mean",
        "Quantile",
        "SecondMoment",
        "StandardDeviation",
        "Statistic",
        "Variance",
    ),
    "adaptivity.history": ("Level",),
    "api.loading": ("load",),
    "meshes.builtin": ("builtin_domain",),
    "meshes.domain": ("Domain",),
    "formats.reading": ("read_mesh",),
    "problem.statement": ("Problem",),
    "results.result": ("Result",),
    "problem.settings": ("Adaptivity", "NamedGoal"),
    "api.solving": ("iterate", "solve"),
    "api.validating": ("validate",),
}

_mpi_first.install()
_runtime.provide_cache()


def __getattr__(name: str) -> _typing.Any:
    for module, names in _HOMES.items():
        if name in names:
            with _runtime.uncollected():
                _runtime.require_dolfinx()
                globals()[name] = getattr(_importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
