"""result.json and history.csv."""

import csv
import dataclasses
import io
from collections.abc import Sequence
from typing import Any

from goafem_dolfinx._support.files import FORMAT, strict_json
from goafem_dolfinx._version import __version__
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.results.goal import GoalResult
from goafem_dolfinx.results.record import Flow
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.sampling.cloud import CONFIDENCE


def result_json(result: Result, files: Sequence[str | None], budget: Sequence[Flow] = ()) -> str:
    """The answer, the history, and the file of each index. What is not finite is null."""
    modes = zip(result.indices, result._record.dofs, files, strict=True)
    content = {
        "format": FORMAT,
        "version": __version__,
        "goal": result.goal,
        "estimate": result.estimate,
        "converged": result.converged,
        "reason": result.reason,
        **_method(result._goals[0]),
        **({"goals": {name: _goal(g) for name, g in result.goals.items()}} if result.goals else {}),
        **({"parameters": result._description.named} if result.parameters else {}),
        **({"correlation": matrix} if (matrix := result._description.correlation) else {}),
        **({"posterior": result.posterior._as_data()} if result.posterior else {}),
        **({"remarks": remarks} if (remarks := result._description.remarks) else {}),
        **({"budget": budget} if budget else {}),
        "settings": stored_settings(result._settings),
        "history": [vars(level) for level in result.history],
        "modes": [{"index": index, "dofs": dofs, "file": file} for index, dofs, file in modes],
    }
    return strict_json(content, lambda _: None, indent=1) + "\n"


def stored_settings(settings: Adaptivity) -> dict[str, Any]:
    """The settings by name, as files hold them. A user's marking function is the text "custom"."""
    return vars(settings) | ({"marking": "custom"} if callable(settings.marking) else {})


def _goal(goal: GoalResult) -> dict[str, Any]:
    answer = {
        key: getattr(goal, key) for key in ("goal", "estimate", "converged", "reason", "level")
    }
    tolerance = {"tol": goal._record.settings.tol, "rtol": goal._record.settings.rtol}
    return answer | _method(goal) | tolerance | {"history": [vars(level) for level in goal.history]}


def _method(goal: GoalResult) -> dict[str, Any]:
    """The method, the parts of the bar, any unit, and what a measured bar rests on."""
    entries: dict[str, Any] = {"method": goal.method, "parts": goal.parts or None}
    if question := goal._description.question(goal._position):
        entries["question"] = question["words"]
    entries |= {"unit": goal.unit} if goal.unit else {}
    if (parts := goal._record.parts) and parts.samples:
        counts = {name: getattr(parts, name) for name in ("samples", "solves", "basis")}
        entries["measured"] = {"confidence": CONFIDENCE} | counts
    return entries


def history_csv(history: Sequence[Level]) -> str:
    """A header, and a row for each level."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(field.name for field in dataclasses.fields(Level))
    writer.writerows(map(dataclasses.astuple, history))
    return text.getvalue()
