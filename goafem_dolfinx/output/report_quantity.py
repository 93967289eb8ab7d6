"""The report's part on a quantity: its distribution, and which inputs make it vary."""

import math
from collections.abc import Iterator

import numpy as np

from goafem_dolfinx._support.digits import known, number
from goafem_dolfinx.output.markup import figure, folded, table, tag
from goafem_dolfinx.results.inputs import Inputs
from goafem_dolfinx.results.sensitivity import ranking
from goafem_dolfinx.results.shown import Shown
from goafem_dolfinx.results.sobol import SobolIndices

CORRELATED = (
    " The parameters are correlated. So a first-order index includes what acts through the others, "
    "and a total one is the share that is left when all the others are known."
)
_PROBABILITIES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_UNRESOLVED = 0.5  # Shares of the variance with a larger error say nothing.


def are_resolved(indices: SobolIndices) -> bool:
    """Whether some Sobol indices are defined, and accurate enough to be shown."""
    return bool(np.isfinite(indices.total).any()) and not indices.error >= _UNRESOLVED


def distribution(shown: Shown, histogram: bytes | None) -> Iterator[str]:
    """The histogram, the moments and the quantiles."""
    quantity = shown.quantity
    yield tag("h2", f"{shown.goal}: {shown.label}" if shown.goal else shown.label)
    mean, std = quantity.moments()
    accuracy, is_large = quantity.accuracy(shown.name)
    yield tag("p", f"Warning: {accuracy}" if is_large else accuracy, "warning" if is_large else "")
    if quantity.is_constant:
        yield tag(
            "p",
            f"In this solution it is {number(mean, 8)} for all parameters, to rounding, so its "
            "Sobol indices are undefined.",
        )
        return
    count = len(quantity.samples)
    caption = f"Its distribution, from {count:,} samples."
    if shown.event:
        caption += f" The goal concerns the shaded side, where it is {shown.event.relation}."
    yield figure(
        histogram, "Histogram", f"{caption} The error bar at the top is for the goal alone."
    )
    error = float(np.fmax(quantity.error, std / math.sqrt(count)))
    values = [mean, std, *quantity.quantiles(_PROBABILITIES)]
    header = ["Mean", "Standard deviation", *(f"{p:.0%}" for p in _PROBABILITIES)]
    yield table(header, [[known(value, error) for value in values]])


def sensitivity(indices: SobolIndices, inputs: Inputs, bars: bytes | None) -> Iterator[str]:
    """The Sobol indices, to the digits that are known."""
    if not are_resolved(indices):
        if np.isfinite(indices.total).any():
            yield tag("p", "It is not known well enough to say which inputs matter most.", "note")
        return
    error = float(np.fmax(indices.error, 1e-3))
    yield figure(
        bars,
        "Sobol indices",
        "Sobol indices: the share of its variance that an input explains alone (first order), and "
        "together with others (total)."
        + CORRELATED * indices.is_correlated
        + f" Each is good to about {error:.1g}." * bool(np.isfinite(indices.error)),
    )
    places = -math.floor(math.log10(error))
    rows = [
        [inputs.label(m), f"{indices.first_order[m]:.{places}f}", f"{indices.total[m]:.{places}f}"]
        for m in ranking(indices.total)
    ]
    yield folded("All Sobol indices", table(["Parameter", "First order", "Total"], rows))
