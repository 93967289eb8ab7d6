"""Whether the published estimator covers a problem."""

from collections.abc import Iterator, Sequence
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.problem.binding import BoundProblem
from goafem_dolfinx.problem.quantities import PointValue, Transform
from goafem_dolfinx.problem.statistics import Compose, Statistic


def require_published(bound: BoundProblem) -> None:
    """Refuse a problem that is not of the kind that the paper treats."""
    goals = [named.goal for named in bound.goals.values()] or [bound.goal]
    boundary = [data for _, data in (*bound.dirichlet, *bound.neumann)]
    extras = {
        "anisotropy": bound.anisotropy is not None,
        "reaction term": bound.reaction is not None,
        "Robin conditions": bound.robin,
        "point sources": bound.points,
        "lognormal field": bound.field.exponential,
        **{
            f"{p.distribution} parameter such as {name}": not (p.germ.affine and p.germ.bounded)
            for name, p in bound.parameters.items()
        },
        "uncertain boundary values": any(data.modes for data in boundary),
        "point value without a radius": any(q.radius is None for q in _point_values(goals)),
    }
    for extra, present in extras.items():
        if present:
            raise InputError(
                f'adaptivity.estimator: the estimator "paper" is the published method, which has '
                f'no {extra}. Use the default estimator, "calibrated".'
            )


def _point_values(goal: Any) -> Iterator[PointValue]:
    parts = [goal]
    while parts:
        part = parts.pop()
        if isinstance(part, PointValue):
            yield part
        elif isinstance(part, Compose):
            parts += part.goals
        elif isinstance(part, Statistic):
            parts += part.quantities
        elif isinstance(part, Transform):
            parts.append(part.quantity)
        elif isinstance(part, Sequence) and not isinstance(part, str):
            parts += part
