"""``goafem validate``: check a finished run against a reference solution, and by Monte Carlo."""

import argparse
from pathlib import Path

from goafem_dolfinx.cli.option_values import real_number, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("folder", metavar="DIR", help="the output folder of a run")
    parser.add_argument(
        "--memory", type=real_number, metavar="GB", help="the most to use (what is free)"
    )
    group = parser.add_argument_group("reference solution", "With neither flag, both checks run.")
    group.add_argument("--reference", action="store_true", help="compare with a finer solve")
    group.add_argument(
        "--level", type=whole_number, metavar="L", help="build it on this level (the last)"
    )
    group = parser.add_argument_group("Monte Carlo")
    group.add_argument("--monte-carlo", action="store_true", help="compare with sampled solves")
    group.add_argument(
        "--samples", type=whole_number, default=150, metavar="N", help="how many (150)"
    )
    group.add_argument(
        "--parameters",
        type=whole_number,
        default=100,
        metavar="M",
        help="how many to draw for each (100)",
    )
    group.add_argument("--seed", type=whole_number, default=0, help="of the random parameters (0)")


def main(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status. Collective."""
    # Imported late, so that --help does not wait for DOLFINx.
    from mpi4py import MPI

    from goafem_dolfinx.api.loading import load
    from goafem_dolfinx.api.validating import validate
    from goafem_dolfinx.cli.validation_table import table, tables
    from goafem_dolfinx.validation import record

    def say(line: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)

    validation = validate(
        args.folder,
        reference=args.reference or not args.monte_carlo,
        monte_carlo=args.monte_carlo or not args.reference,
        level=args.level,
        samples=args.samples,
        parameters=args.parameters,
        seed=args.seed,
        memory=args.memory,
        phase=lambda name: say(f"{name[0].upper()}{name[1:]}..."),
    )
    result = load(args.folder)
    histories = {name: goal.history for name, goal in result.goals.items()}
    lines = tables(histories, validation) if validation.goals else table(result.history, validation)
    say("\n".join(["", *lines]))
    say(f"Wrote {Path(args.folder) / record.FILE}.")
    return 0
