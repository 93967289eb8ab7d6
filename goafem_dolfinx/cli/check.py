"""``goafem check``: validate a problem file and describe it, without solving."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("problem", help="a TOML problem file, or setup1 to setup4")


def main(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status."""
    return check(args.problem)


def check(problem_path: str | Path) -> int:
    """Print the mesh, its parts, the parameters and the terms, and return 0. Collective.

    Raises:
        InputError: If the problem cannot be solved as stated.
    """
    # Imported late, so that --help does not wait for DOLFINx.
    from goafem_dolfinx.adaptivity.handover import must_sample
    from goafem_dolfinx.adaptivity.targets import targets
    from goafem_dolfinx.cli.summary import questions, summary
    from goafem_dolfinx.problem.binding import bind
    from goafem_dolfinx.problem.file.reading import naming, read_problem
    from goafem_dolfinx.problem.published import require_published
    from goafem_dolfinx.results.record import describe

    with naming(problem_path):
        problem = read_problem(problem_path)
        bound = bind(problem)
        goals = targets(bound, problem.adaptivity)
        if problem.adaptivity.estimator == "paper":
            require_published(bound)
        must_sample(bound, [target.goal for target in goals], problem.adaptivity)
        asked = list(questions(bound, describe(problem, bound, goals)))
    if bound.mesh.comm.rank == 0:
        degree = f"Elements of degree {problem.adaptivity.degree}"
        print(*summary(bound), *asked, degree, f"{problem_path} is valid.", sep="\n")
    return 0
