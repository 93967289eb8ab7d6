"""The runs of the error-bar benchmark, and how one is measured without putting the rest at risk."""

import itertools
import math
import multiprocessing
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import NamedTuple

from mpi4py import MPI

import goafem_dolfinx as goafem
from benchmarks import problems, truths
from benchmarks.hard import catalogue

MAX_DOFS = 1_500_000
#: The kind, and the family, of the problems whose true values are stored.
GENERAL = "general"
WIDE, DESIGN = "wide", "design"
KINDS = {GENERAL: [GENERAL]} | {
    kind: [family.__name__ for family in families] for kind, families in catalogue.KINDS.items()
}
KINDS[WIDE] = list(catalogue.WIDE)
KINDS[DESIGN] = list(catalogue.DESIGN)


class Run(NamedTuple):
    """What names a problem."""

    kind: str
    family: str
    seed: int

    @property
    def held_out(self) -> bool:
        """Whether the seed plays no part in tuning."""
        return self.family != GENERAL and self.seed in catalogue.seeds(self.family)[1]

    def __str__(self) -> str:
        return f"{self.family}:{self.seed}"


@dataclass
class Outcome:
    """A run, with an entry for each level in the lists. The uncertainty is the true value's.

    The bar is statistical, and may miss once in a thousand runs, if an input is lognormal or
    log-uniform.
    """

    run: Run
    problem: str = ""
    dim: int = 0
    degree: int = 0
    uncertainty: float = 0.0
    converged: bool = False
    reason: str = ""
    seconds: float = 0.0
    dofs: list[int] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    method: str = ""
    statistical: bool = False

    @property
    def held(self) -> bool:
        """Whether it converged with the true value inside its error bar."""
        return self.converged and self.errors[-1] <= self.estimates[-1] + self.uncertainty

    @property
    def ratio(self) -> float:
        """Estimate over error where it stopped, or NaN if the error is too small to be measured."""
        if not self.errors or self.errors[-1] <= self.uncertainty:
            return math.nan
        return self.estimates[-1] / self.errors[-1]


def all_runs() -> list[Run]:
    """Every run of the benchmark."""
    return [
        Run(kind, family, seed)
        for kind, families in KINDS.items()
        for family in families
        for seed in (
            truths.SEEDS if family == GENERAL else itertools.chain(*catalogue.seeds(family))
        )
    ]


def measure(run: Run, degree: int | None = None) -> Outcome:
    """Solve a problem with the defaults, at its own degree unless one is given. Collective."""
    outcome, start = Outcome(run), time.perf_counter()
    try:
        _solve(outcome, degree)
    except Exception as error:
        outcome.converged, outcome.reason = False, f"{type(error).__name__}: {error}"
    outcome.seconds = time.perf_counter() - start
    return outcome


def _solve(o: Outcome, degree: int | None) -> None:
    if o.run.family == GENERAL:
        truth = truths.load()[o.run.seed]
        o.problem, o.dim, o.uncertainty = str(truth.case), truth.case.dim, truth.uncertainty
        o.degree = degree or problems.degree(o.run.seed)
        problem, tolerance, error = problems.problem(truth.case), {"tol": truth.tol}, truth.error
    else:
        example = catalogue.draw(o.run.family, o.run.seed)
        o.problem, o.dim, o.uncertainty = str(example), example.dim, example.truth.uncertainty
        o.degree = degree or example.degree
        names = {entry["distribution"] for entry in example.parameters.values()}
        o.statistical = example.lognormal is not None or bool(names & {"lognormal", "log-uniform"})
        problem, tolerance, error = example.problem(), {"rtol": example.rtol}, example.truth.error
    result = goafem.solve(problem, degree=o.degree, max_dofs=MAX_DOFS, **tolerance)
    o.converged, o.reason = result.converged, result.reason
    o.method = str(getattr(result, "method", ""))
    for level in result.history:
        o.dofs.append(level.dofs)
        o.estimates.append(level.estimate)
        o.errors.append(error(level.goal))


def sweep(runs: Iterable[Run], degree: int | None, limit: float) -> Iterator[Outcome]:
    """Measure the runs in a second process, and replace it if it dies or takes too many seconds.

    On several ranks they are measured in place, where only exceptions are survived.
    """
    if MPI.COMM_WORLD.size > 1:
        yield from (measure(run, degree) for run in runs)
        return
    context, worker = multiprocessing.get_context("spawn"), None
    for run in runs:
        if worker is None:
            pipe, other = context.Pipe()
            worker = context.Process(target=_serve, args=(other, degree), daemon=True)
            worker.start()
            other.close()
        start, reason = time.perf_counter(), f"No answer within {limit:g} s."
        try:
            pipe.send(run)
            outcome = pipe.recv() if pipe.poll(limit) else None
        except (EOFError, OSError):
            outcome, reason = None, "The process died."
        if outcome is None:
            worker.kill()
            worker.join()
            outcome, worker = Outcome(run, reason=reason, seconds=time.perf_counter() - start), None
        yield outcome
    if worker:
        pipe.send(None)
        worker.join()


def _serve(pipe: Connection, degree: int | None) -> None:
    for run in iter(pipe.recv, None):
        pipe.send(measure(run, degree))
