"""What the checks found, and the file that keeps it."""

import dataclasses
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from goafem_dolfinx._support.files import strict_json

FILE = "validation.json"
_FORMAT = 1
_DAMAGED = OSError, ValueError, KeyError, TypeError, AttributeError


@dataclass(frozen=True)
class Reference:
    """A solution of one degree more than the run's, on one mesh, that is built on one level.

    Attributes:
        level: The level that it is built on.
        dofs: The number of its unknowns, or of one solve's if it has several.
        goal: The goal's value at it, or its energy norm if there is no goal.
        errors: For each level up to that one, the distance of its goal from this one. Without a
            goal, the energy norm of the difference of the solutions. It is NaN if the level could
            not be solved again, or if the run did not estimate this goal on it.
        uncertainty: An estimate of its own error from jumps of the coefficient inside its cells,
            and from its sparse grid or its samples.
        notes: What limits this check, in sentences.
        solves: Its sparse grid's points or its samples, or 0 if it is a Galerkin solution.
    """

    level: int
    dofs: int
    goal: float
    errors: tuple[float, ...]
    uncertainty: float = 0.0
    notes: tuple[str, ...] = ()
    solves: int = 0


@dataclass(frozen=True)
class MonteCarlo:
    """The comparison with deterministic solves at random parameters.

    Attributes:
        samples: The number of solves.
        parameters: The number of parameters that were drawn for each.
        seed: The seed of the random numbers.
        errors: e_MC for each level, or NaN if it could not be solved again or lacks this goal.
        standard_errors: The standard error of each.
        uncertainty: An estimate of the solves' error from jumps of the coefficient inside cells,
            of what too few samples miss of a probability, and of sampling a reduced model.
        notes: What limits this check, in sentences.
        signed_errors: The true goal less each level's, from the same samples. Empty without a goal.
        signed_standard_errors: The standard error of each.
    """

    samples: int
    parameters: int
    seed: int
    errors: tuple[float, ...]
    standard_errors: tuple[float, ...]
    uncertainty: float = 0.0
    notes: tuple[str, ...] = ()
    signed_errors: tuple[float, ...] = ()
    signed_standard_errors: tuple[float, ...] = ()


_KINDS = {"reference": Reference, "monte_carlo": MonteCarlo}


@dataclass(frozen=True)
class Validation:
    """The checks of a run. One that has not been made is None.

    Attributes:
        reference: The comparison with a finer solution.
        monte_carlo: The comparison with solves at random parameters.
        goals: If the problem names its goals, the checks of each. The two above are the first's.
    """

    reference: Reference | None = None
    monte_carlo: MonteCarlo | None = None
    goals: Mapping[str, "Validation"] = field(default_factory=dict, hash=False)


def merged(old: Validation, new: Validation) -> Validation:
    """The new checks, and the old ones of the other kind."""
    goals = {
        name: merged(old.goals.get(name, Validation()), checks)
        for name, checks in new.goals.items()
    }
    return Validation(new.reference or old.reference, new.monte_carlo or old.monte_carlo, goals)


def parts(validation: Validation) -> dict[str, Any]:
    """A goal's checks, as tables by name. Entries at their default are left out."""
    return {
        key: {
            entry.name: value
            for entry in dataclasses.fields(part)
            if (value := getattr(part, entry.name)) != entry.default
        }
        for key in _KINDS
        if (part := getattr(validation, key))
    }


def read(folder: Path) -> Validation:
    """The checks that a folder holds. A part that cannot be read counts as not made."""
    try:
        stored = json.loads((folder / FILE).read_bytes())
        return _validation(stored) if stored["format"] == _FORMAT else Validation()
    except _DAMAGED:
        return Validation()


def text(validation: Validation) -> str:
    """The content of the file. A number that is not finite becomes null."""
    content = {"format": _FORMAT, **parts(validation)}
    if validation.goals:
        content["goals"] = {name: parts(checks) for name, checks in validation.goals.items()}
    return strict_json(content, lambda _: None, indent=2) + "\n"


def _validation(stored: Any) -> Validation:
    restored: dict[str, Any] = {}
    for key, kind in _KINDS.items():
        with suppress(*_DAMAGED):
            restored[key] = kind(**{name: _restored(name, v) for name, v in stored[key].items()})
    with suppress(*_DAMAGED):
        restored["goals"] = {name: _validation(entry) for name, entry in stored["goals"].items()}
    return Validation(**restored)


def _restored(name: str, value: Any) -> Any:
    if name == "notes":
        return tuple(map(str, value))
    if isinstance(value, list):
        return tuple(float(_restored(name, entry)) for entry in value)
    return float("nan") if value is None else value
