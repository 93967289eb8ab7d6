"""``goafem sample``: evaluate a stored result at given or random parameters, to CSV."""

from __future__ import annotations

import argparse
import math
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing, look_up
from goafem_dolfinx.cli.option_values import COMMA_ADVICE, whole_number

if TYPE_CHECKING:
    import numpy as np

    from goafem_dolfinx.results.inputs import Inputs
    from goafem_dolfinx.results.quantity import QuantityModel
    from goafem_dolfinx.results.result import Result

_DEFAULT_SAMPLES = 1000
#: The most rows, and the most values of parameters, that are evaluated and printed at a time.
_ROWS, _VALUES = 2048, 2**18
#: Two whole numbers around a comma, which may be one number.
_PAIR = re.compile(r"[-+]?\d+,\d+(e[-+]?\d+)?", re.IGNORECASE)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("folder", metavar="DIR", help="the output folder of a run")
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--at",
        nargs="+",
        action="append",
        metavar="VALUE",
        help="one sample, as NAME=VALUE ... or as values in order: the named parameters in their "
        "own units, and then y1 y2 ...; may be repeated",
    )
    source.add_argument(
        "--from", dest="table", metavar="CSV", help="a file with a column for each parameter"
    )
    source.add_argument(
        "-n",
        "--samples",
        type=whole_number,
        metavar="N",
        help=f"random samples ({_DEFAULT_SAMPLES})",
    )
    parser.add_argument("--seed", type=whole_number, default=0, help="of the random samples (0)")
    parser.add_argument(
        "--goal", action="append", metavar="NAME", help="only this goal's column; may be repeated"
    )
    parser.add_argument(
        "--point",
        nargs="+",
        action="append",
        default=[],
        metavar="X",
        help="add a column with u at these coordinates; may be repeated",
    )
    parser.add_argument("-o", "--output", metavar="CSV", help="instead of the standard output")
    parser.add_argument("--overwrite", action="store_true", help="replace the output file")


def main(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status. Collective."""
    # Imported late, so that --help does not wait for DOLFINx.
    import numpy as np

    from goafem_dolfinx._support.parallel import together
    from goafem_dolfinx.api.loading import load
    from goafem_dolfinx.results.probe import coefficients_at

    if args.samples is not None and args.samples < 1:
        raise InputError(f"--samples: give a whole number from 1, not {args.samples}.")
    if args.seed < 0:
        raise InputError(f"--seed: give a whole number from 0, not {args.seed}.")
    points = [_numbers(words, "--point") for words in args.point]
    result = load(args.folder)
    surrogate, active = result._solution, result._solution.indices.parameters
    if not result._description.has_goal and not points:
        raise InputError(
            f"{args.folder}: the run has no goal, and so no quantity. Sample u with --point X Y."
        )
    if points or args.at or args.table:
        surrogate.require_model("--point" if points else "--at" if args.at else "--from")
    inputs, labelled = surrogate.inputs, _quantities(result, args.goal)
    labels, quantities = list(labelled), list(labelled.values())
    probes = [coefficients_at(surrogate, np.array(point), "--point") for point in points]
    width, omission = inputs.count, probes and surrogate.omission
    if width is None:
        lengths = [len(inputs.named), *(len(q.distributions) for q in quantities)]
        width = max(int(active.max(initial=0)) + 1, *lengths)

    def lines(blocks: Iterator[np.ndarray]) -> Iterator[str]:
        for number, values in enumerate(blocks):
            y = inputs.germs(values)
            if number == 0:
                names = [*map(inputs.label, range(y.shape[1])), *labels]
                names += [f"u({' '.join(f'{c:.12g}' for c in point)})" for point in points]
                yield ",".join(map(_quoted, names)) + "\n"
            columns = [q(y) for q in quantities]
            if probes:
                weights = surrogate.weights(y)
                columns += [probe @ weights for probe in probes]
            rows = np.column_stack([values, *columns]).tolist()
            yield "".join(",".join(map(repr, row)) + "\n" for row in rows)

    with together(surrogate.comm):
        if surrogate.comm.rank == 0:
            _write(lines(_samples(args, result, width)), args)
            for label, q in zip(labels, quantities, strict=True):
                text, is_large = q.accuracy(label)
                print(f"{'Warning' if is_large else 'Note'}: {text}", file=sys.stderr)
            if probes and omission:
                print(f"Warning: {omission}", file=sys.stderr)
    return 0


def _quantities(result: Result, chosen: list[str] | None) -> dict[str, QuantityModel]:
    """The goals' quantities by heading. Each starts with q, lest it be taken for a formula."""
    from goafem_dolfinx.results.goal import quantity_unit

    names = [look_up(name, result.goals, "--goal", "named goal") for name in chosen or ()]
    goals, by_heading = [result.goals[name] for name in names] or result._goals, {}
    for goal in goals if result._description.has_goal else ():
        quantity, name = goal._required_quantity, goal._record.name
        for k in range(len(quantity)):
            label = f"q{k + 1}" if len(quantity) > 1 else "q"
            label = label if name is None else f"{label}({name})"
            label += f" [{unit}]" if (unit := quantity_unit(goal)) else ""
            by_heading[label] = quantity[k]
    return by_heading


def _quoted(cell: str) -> str:
    """A heading that stays one cell, whichever sign a reader takes to separate them."""
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[",;|]', cell) else cell


def _numbers(words: list[str], key: str) -> list[float]:
    text = " ".join(map(str.strip, words))
    if len(text.split()) > 1 and (pair := next(filter(_PAIR.fullmatch, text.split()), None)):
        raise InputError(f"{key}: {pair} could be one number or two. {COMMA_ADVICE}")
    try:
        values = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)):
        raise InputError(f"{key}: give numbers, as in {key} 0.5 -0.25, not {brief(text)}.")
    return values


def _at(words: list[str]) -> list[float] | dict[str, float]:
    """The values of one --at, in order or by name."""
    text = re.sub(r"\s*=\s*", "=", " ".join(map(str.strip, words)))
    if "=" not in text:
        if _PAIR.fullmatch(text):
            print(f"Note: --at {text} is taken for two values. {COMMA_ADVICE}", file=sys.stderr)
        return _numbers(words, "--at")
    if comma := re.search(r"[^\s,=]+=[-+]?[\d.]*(,\d[^\s,=]*)+(?![^\s,])", text):
        raise InputError(f"--at: {brief(comma[0])} has a comma in its value. {COMMA_ADVICE}")
    sample = {}
    for word in text.replace(",", " ").split():
        name, _, value = word.partition("=")
        try:
            number = float(value)
        except ValueError:
            raise InputError(
                f"--at: give every value by name, as in --at wool=0.04 y1=-0.5, not {brief(word)}."
            ) from None
        if name in sample:
            raise InputError(f"--at: {name} is given twice. Repeat --at for another sample.")
        sample[name] = number
    return sample


def _samples(args: argparse.Namespace, result: Result, width: int) -> Iterator[np.ndarray]:
    """The rows of parameters, in blocks: those given, or draws from what the result is of."""
    import numpy as np

    from goafem_dolfinx.chaos.joint import germs_at

    inputs, count = result._solution.inputs, args.samples or _DEFAULT_SAMPLES
    if args.at is not None or args.table is not None:
        return _given(args, inputs, width)
    if result.posterior:
        return iter([np.column_stack([*result.posterior.draws(count, args.seed).values()])])
    if table := result._solution.table:  # It has so many samples, and no more.
        germs = germs_at(table.laws, table.points[0])[:, :count]
        if germs.shape[1] < (args.samples or 0):
            print(f"Warning: the result has only {germs.shape[1]:,} samples.", file=sys.stderr)
        return iter([np.column_stack([inputs.value(m, y) for m, y in enumerate(germs)])])
    return _random(args, inputs, width)


def _given(args: argparse.Namespace, inputs: Inputs, width: int) -> Iterator[np.ndarray]:
    """The values that the user gave, in blocks of rows."""
    import numpy as np

    from goafem_dolfinx.cli.parameter_table import read_parameters

    if args.table is not None:
        y, notes = read_parameters(Path(args.table), inputs)
        inputs.values(y[:1], args.table)  # It may have more columns than there are parameters.
        if y.shape[1] < width:
            notes.append(
                f"the table stops at {inputs.name(y.shape[1] - 1)}; later parameters are 0."
            )
    else:
        samples, missing = [_at(words) for words in args.at], set[int | None]()
        rows = [inputs.values(sample, "--at") for sample in samples]
        y = np.array([inputs.padded(row, max(map(len, rows))) for row in rows])
        for sample in samples:
            given = map(inputs.position, sample) if isinstance(sample, dict) else range(len(sample))
            missing |= set(range(len(inputs.named))) - set(given)
        names = listing(name for m, name in enumerate(inputs.named) if m in missing)
        notes = [f"where they are left out, these are at their medians: {names}."] * bool(names)
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    # A germ grows with its parameter, so the extremes tell.
    if warning := inputs.extrapolation(inputs.germs(np.array([y.min(axis=0), y.max(axis=0)]))):
        print(f"Warning: {warning}", file=sys.stderr)
    step = _step(max(width, y.shape[1]))
    return (inputs.padded(y[start : start + step], width) for start in range(0, len(y), step))


def _step(width: int) -> int:
    """The number of rows in a block."""
    return max(1, min(_ROWS, _VALUES // max(width, 1)))


def _random(args: argparse.Namespace, inputs: Inputs, width: int) -> Iterator[np.ndarray]:
    """Each parameter has its own stream, so more samples or parameters leave the first alone."""
    import numpy as np

    streams = [np.random.default_rng([args.seed, m]) for m in range(width)]
    count, step = args.samples or _DEFAULT_SAMPLES, _step(width)
    for start in range(0, count, step):
        size = min(step, count - start)
        yield inputs.drawn(np.reshape([s.random(size) for s in streams], (width, size)).T)


def _write(lines: Iterator[str], args: argparse.Namespace) -> None:
    from goafem_dolfinx._support.files import users_file

    if args.output in (None, "-"):
        sys.stdout.writelines(lines)
        return
    with ExitStack() as stack:
        try:
            file = stack.enter_context(users_file(Path(args.output), args.overwrite))
        except FileExistsError:
            raise InputError(
                f"--output: {args.output} exists. Name another file, or replace it with "
                "--overwrite."
            ) from None
        except OSError as error:
            raise InputError(
                f"--output: cannot write {args.output} ({error.strerror}). Name another file."
            ) from None
        file.writelines(map(str.encode, lines))
