"""The report's parts on the model: its picture, its uncertain inputs and its budget."""

from collections.abc import Iterator, Mapping, Sequence

from goafem_dolfinx._support.digits import with_error
from goafem_dolfinx.output.markup import facts, figure, table, tag
from goafem_dolfinx.results.inputs import stated
from goafem_dolfinx.results.record import Flow
from goafem_dolfinx.results.result import Result


def model(result: Result, images: Mapping[str, bytes]) -> Iterator[str]:
    """The picture of the model, and the named parameters."""
    yield tag("h2", "The model")
    caption = "The materials, the parts with a condition, and any wells and points."
    if result._description.conditions:
        caption += " Nothing flows through the rest of the boundary."
    if result._solution.initial.dim == 3:
        caption += " The sections pass through the goals' points, and through any peak or dip of "
        caption += "the mean of u. Points that lie in front of a section or behind it are faint."
    yield figure(images["model"], "The model", caption)
    if result.parameters:
        yield tag("h2", "The uncertain inputs")
        yield facts((name, stated(parameter)) for name, parameter in result.parameters.items())


def budget(flows: Sequence[Flow], is_certain: bool) -> Iterator[str]:
    """What enters and leaves the domain."""
    if not flows:
        yield tag(
            "p",
            "This report has no budget of the flows. It is left out for a large mesh, for a field "
            "of many terms or with its whole variance, and for very many boundary parts. To get a "
            "flow, make it a goal.",
            "note",
        )
        return
    rows = [(flow["name"], flow["inflow"], flow["error"]) for flow in flows]
    rows.append(("Sum", sum(row[1] for row in rows), sum(row[2] for row in rows)))
    yield tag("h2", "The budget" if is_certain else "The mean budget")
    cells = [[name, with_error(inflow, error)] for name, inflow, error in rows]
    yield table(["Through", "Net inflow"], cells, "budget")
    yield tag(
        "p",
        "What leaves the domain is negative. The errors are estimates on a mesh that was refined "
        "for the goals. To get a flow to a tolerance, make it a goal.",
        "note",
    )
