"""PETSc's options on our command line, such as ``-goafem_ksp_view``."""

import os
import re
import sys
from collections.abc import Sequence

# One dash and an underscore, unless it is -o or -n with its value attached, or one of our own
# options that lacks its second dash.
_NAME = re.compile(
    r"-(?!n\d|(max_dofs|max_levels|new_parameters)$)"
    r"(info|options_\w+|on_error_\w+|[a-np-z][a-z0-9]*_\w+)"
)
_FLAG = re.compile(r"--?[A-Za-z].*|--", re.DOTALL)


def split(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our own arguments, and PETSc's options with their values."""
    arguments: list[str] = []
    options: list[str] = []
    wants_value = False
    for word in argv:
        named = bool(_NAME.fullmatch(word)) and "--" not in arguments
        (options if named or (wants_value and not _FLAG.fullmatch(word)) else arguments).append(
            word
        )
        wants_value = named
    return arguments, options


def hand_over(options: Sequence[str]) -> None:
    """Give options to PETSc. Some, such as -log_view, work only if it is not loaded yet."""
    text = " ".join(f'"{word}"' if " " in word else word for word in options)
    if text and "petsc4py.PETSc" in sys.modules:
        sys.modules["petsc4py.PETSc"].Options().insertString(text)
    elif text:
        os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {text}".strip()


def unused() -> list[str]:
    """The solver's options that nothing has read, with or without the prefix that they need."""
    from petsc4py import PETSc

    database = PETSc.Options()
    ours = [name for name in database.getAll() if name.startswith(("goafem_", "ksp_", "pc_"))]
    return [f"-{name}" for name in ours if not database.used(name)]
