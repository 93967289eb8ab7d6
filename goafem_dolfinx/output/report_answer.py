"""The head of the report: the answers and their error bars."""

from collections.abc import Iterator

from goafem_dolfinx._support.digits import number, with_error
from goafem_dolfinx.adaptivity.stopping import tolerance
from goafem_dolfinx.output.markup import table, tag
from goafem_dolfinx.results.goal import with_unit
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.sampling.cloud import CONFIDENCE


def answer(result: Result) -> Iterator[str]:
    """Each question with its answer, and what the error bars cover."""
    description = result._description
    yield f'<div class="answer{"" if result.converged else " short"}">'
    for k, goal in enumerate(result._goals):
        yield tag("p", description.asked(k, goal._record.name), "question")
        text = with_unit(with_error(goal.goal, goal.estimate), goal)
        yield tag("p", text, "value one" if len(result._goals) == 1 else "value")
    yield tag("p", _covered(result), "note")
    short = [(name, goal.reason) for name, goal in result.goals.items() if not goal.converged]
    for name, reason in short:
        yield tag("p", f"Not converged: {name}. {reason}")
    if not short:
        yield tag("p", f"{'Converged' if result.converged else 'Not converged'}. {result.reason}")
    yield from (tag("p", text, "remark") for text in description.remarks)
    yield "</div>"


def _covered(result: Result) -> str:
    parts = [goal._record.parts for goal in result._goals]
    causes = "the mesh"
    if any(part and part.samples for part in parts):
        causes += f", the model of the inputs' effect, and sampling ({CONFIDENCE:.1%} confidence)"
    elif result._description.parameters != 0:
        causes += " and the model of the inputs' effect"
    text = f"The error bar after ± estimates the error of the computation: that of {causes}. "
    if result._description.parameters != 0:
        text += "It is not the spread that the uncertain inputs cause. "
    return text + "It takes the equation and the inputs as they are stated."


def run(result: Result) -> Iterator[str]:
    """The size of the run, and how each bar divides."""
    description, last = result._description, result.history[-1]
    yield tag("h2", "The computation")
    if result.goals:
        yield _goals(result)
    sizes = {"Levels": len(result.history), "Element degree": result._settings.degree}
    sizes["Unknowns"] = last.dofs
    if last_method(result) == "sampling":
        sizes["Parameters"] = last.parameters
    elif description.parameters != 0:
        sizes |= {"Multi-indices": last.indices, "Active parameters": last.parameters}
    cells = [f"{size:,}" for size in sizes.values()]
    yield table([*sizes, "Time"], [[*cells, f"{last.seconds:,.1f} s"]])
    yield from _division(result)


def last_method(result: Result) -> str:
    """The method that solved the last level."""
    return max(result._goals, key=lambda goal: goal.level).method


def _division(result: Result) -> Iterator[str]:
    known = [(goal, parts) for goal in result._goals if (parts := goal._record.parts)]
    if not known or result._description.parameters == 0:
        return
    is_measured = any(parts.samples for _, parts in known)
    header = ["Goal", "Method", "Mesh", "Model", "Sampling", "Samples", "Model size", "Tests"]
    rows = [
        [
            goal._record.name or "the goal",
            parts.method,
            *(number(part, 2) for part in goal.parts.values()),
            *(f"{count:,}" for count in (parts.samples, parts.basis, parts.solves)),
        ]
        for goal, parts in known
    ]
    columns = len(header) if is_measured else 4
    yield tag("h2", "How the error bar divides")
    yield table(header[:columns], [row[:columns] for row in rows])
    text = "Here the model is a cheap stand-in for how the solution depends on the inputs."
    if is_measured:
        tested = " Its error was measured by tests: full solves at inputs that it had not seen."
        text += tested * any(parts.solves for _, parts in known)
        text += f" Where there are samples, the bar has a nominal confidence of {CONFIDENCE:.1%}."
    yield tag("p", text, "note")


def _goals(result: Result) -> str:
    rows = [
        [
            name,
            with_unit(with_error(goal.goal, goal.estimate), goal),
            f"{tolerance(goal._record.settings, goal.goal):.2g}",
            "yes" if goal.converged else "no",
            str(goal.level),
        ]
        for name, goal in result.goals.items()
    ]
    return table(["Goal", "Value", "Tolerance", "Converged", "Level"], rows, "goals")
