"""``goafem init``: write a commented problem file to start from."""

import argparse
import shlex
from pathlib import Path

from goafem_dolfinx._support.errors import InputError

_TEMPLATE = Path(__file__).with_name("template.toml")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "name", nargs="?", default="problem", help="the file to write (default: problem.toml)"
    )


def main(args: argparse.Namespace) -> int:
    """Write the file ``args.name``, with .toml added if it is missing, and return 0. Collective.

    Raises:
        InputError: If the file exists or cannot be written.
    """
    # Imported late, so that --help does not wait for MPI.
    from mpi4py import MPI

    from goafem_dolfinx._support.parallel import together

    with together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            path = _write(args.name or "problem")
            print(f"Wrote {path}. Edit it, then solve it with: goafem run {shlex.quote(str(path))}")
    return 0


def _write(name: str) -> Path:
    from goafem_dolfinx._support.files import users_file

    if name.endswith(("/", ".")):
        name += "/problem"
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with users_file(path, overwrite=False) as file:
            file.write(_TEMPLATE.read_bytes())
    except OSError as error:
        reason = "it already exists" if path.is_file() else f"cannot write it ({error.strerror})"
        raise InputError(f"{path}: {reason}. Choose another name.") from None
    return path
