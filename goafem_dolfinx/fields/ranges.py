"""The least that a value can be over the ranges of the parameters that it names."""

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.fields import sampling
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.expansion import weighted
from goafem_dolfinx.fields.named import Named
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place

#: A lognormal multiplier is positive, but has no positive bound. This stands for its least value:
#: it keeps a zero positive, and vanishes in the rounding of anything else.
TINY = 1e-30
_ROUNDING = 16 * 2.0**-52  # Of a sum of a few terms, relative to their sizes.


class Ranges:
    """The ranges of the parameters that a value names, none of which may be normal.

    Args:
        data: The value.
        named: All named parameters.
        subject: What the value is, for messages.
    """

    def __init__(self, data: CoefficientFunction, named: Named, subject: str) -> None:
        self.data, listed = data, list(named.items())
        self._used = dict(listed[m] for m in data.modes)
        for name, parameter in self._used.items():
            if parameter.limits[0] == -np.inf:
                raise InputError(
                    f"{data.key}: {name} is normal, so {subject} could be negative. Make it "
                    '"truncated-normal" or "lognormal". A normal parameter suits sources and '
                    "boundary values."
                )
        used = self._used.values()
        self.bounded = np.array([p.germ.bounded for p in used], dtype=bool)
        self.means = np.array([p.germ.mean for p in used])
        self.variances = np.array([p.germ.variance for p in used])
        self.log_stds = np.sqrt(
            np.log1p(self.variances / np.where(self.bounded, np.inf, self.means) ** 2)
        )
        self._sizes = np.array([1 + abs(p.offset) / p.scale for p in used]) * self.bounded

    def modes(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The value's modes at points, as rows."""
        rows = [mode(x, cells) for mode in self.data.modes.values()]
        return np.array(rows).reshape(len(rows), x.shape[1])

    def lowest(self, base: np.ndarray, modes: np.ndarray, least: float = TINY) -> np.ndarray:
        """The least of base + Σ ξ_m modes[m], with |ξ| <= 1, or ξ >= ``least`` if lognormal.

        What is within rounding of zero is zero.
        """
        if not len(modes):
            return base
        result = base - np.abs(modes[self.bounded]).sum(axis=0)
        result[np.abs(result) <= _ROUNDING * weighted(self._sizes, np.abs(modes))] = 0.0
        free = modes[~self.bounded]
        return result + np.where(free < 0, -np.inf, least * free).sum(axis=0)

    def worst_case(self, modes: np.ndarray) -> str:
        """The values that give the least at one point, as a clause. It is empty if none acts."""
        ends = [
            f"{name} is large" if end == np.inf else f"{name} = {end:g}"
            for (name, parameter), mode in zip(self._used.items(), modes, strict=True)
            if mode
            for end in [parameter.limits[int(mode < 0)]]
        ]
        return f", when {' and '.join(ends)}" if ends else ""


def positive_cells(
    data: CoefficientFunction,
    named: Named,
    mesh: InitialMesh,
    subject: str,
    facets: np.ndarray | None = None,
) -> np.ndarray:
    """The cells in which a value is somewhere positive for all parameters. Collective.

    Args:
        data: The value.
        named: All named parameters.
        mesh: The initial mesh.
        subject: What the value is, for messages.
        facets: A mask of the facets that it lives on, if not in the cells.

    Raises:
        InputError: On all ranks, if it can be negative.
    """
    ranges, result = Ranges(data, named, subject), np.zeros(len(mesh.cells), dtype=bool)
    with together(mesh.comm):
        for x, cells in sampling.covering(mesh, ~result, facets, data.pieces):
            modes = ranges.modes(x, cells)
            lowest = ranges.lowest(data(x, cells), modes)
            at = int(lowest.argmin())
            if lowest[at] < -_ROUNDING * max(lowest.max(), 0.0):
                where = place(sampling.tidy(x[: mesh.dim, at], mesh, cells[at]))
                raise InputError(
                    f"{data.key}: {subject} must be at least 0, but {fall(lowest[at])} at {where}"
                    f"{ranges.worst_case(modes[:, at])}. Make it so for all values of the "
                    "parameters."
                )
            result[cells[lowest > 0]] = True
    return result


def fall(lowest: float) -> str:
    """How low a value gets, in words."""
    return "can fall without bound" if lowest == -np.inf else f"can fall to {lowest:.4g}"
