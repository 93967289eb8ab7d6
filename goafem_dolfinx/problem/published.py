"""Whether the published estimator covers a problem."""

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.goal_tree import nodes
from goafem_dolfinx.problem.quantities import PointValue


def require_published(bound: BoundProblem) -> None:
    """Refuse a problem that is not of the kind that the paper treats."""
    goals = [named.goal for named in bound.goals.values()] or [bound.goal]
    boundary = [data for _, data in (*bound.dirichlet, *bound.neumann)]
    extras = {
        "anisotropy": bound.anisotropy is not None,
        "reaction term": bound.reaction is not None,
        "Robin conditions": bound.robin,
        "contact resistances": bound.contacts,
        "point sources": bound.points,
        "lognormal field": bound.field.is_lognormal,
        **{
            f"{p.distribution} parameter such as {name}": not (p.germ.affine and p.germ.bounded)
            for name, p in bound.parameters.items()
        },
        "uncertain boundary values": any(data.modes for data in boundary),
        "point value without a radius": any(
            isinstance(q, PointValue) and q.radius is None for goal in goals for q in nodes(goal)
        ),
    }
    for extra, present in extras.items():
        if present:
            raise InputError(
                f'adaptivity.estimator: the estimator "paper" is the published method, which has '
                f'no {extra}. Use the default estimator, "calibrated".'
            )
