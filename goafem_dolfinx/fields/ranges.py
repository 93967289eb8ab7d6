"""The least that a value can be over the ranges of the parameters that it names."""

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.chaos.germs import LogNormal
from goafem_dolfinx.fields import sampling
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.expansion import weighted
from goafem_dolfinx.fields.interpolation import at_points
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place

#: A lognormal multiplier is positive, but has no positive bound. This stands for its least value:
#: it keeps a zero positive, and vanishes in the rounding of anything else.
TINY = 1e-30
_TRIED_POINTS = 2048  # Of each batch of points, about so many are tried with all trials.
_ROUNDING = 16 * 2.0**-52  # Of a sum of a few terms, relative to their sizes.


class Ranges:
    """The least that a value can be. It is exact for one that is affine in the parameters.

    The multipliers of any other value are not independent. It is tried at the ``trials`` of the
    parameters, which include the corners of their ranges. An interpolation is sure to be right at
    the medians alone, so :func:`require_sign` tries its value.

    Args:
        data: The value. If it is affine, none of its parameters may be normal.
        named: All named parameters.
        subject: What the value is, for messages.
    """

    def __init__(self, data: CoefficientFunction, named: Named, subject: str) -> None:
        self.data, self._named = data, named
        self._used = {name: named[name] for name in named.names(data.modes)}
        laws, self._tried = [named.germs[m] for m in data.modes], None
        if not all(law.has_chaos for law in laws):
            self._tried = np.nan_to_num(
                [named.multiplier(m) for m in data.modes], posinf=1e150, neginf=-1e150
            )[:, : 1 if data.mixed else None]
        for name, parameter in self._used.items() if self._tried is None else ():
            if parameter.limits[0] == -np.inf:
                raise InputError(
                    f"{data.key}: {name} is normal, so {subject} could be negative. Make it "
                    '"truncated-normal" or "lognormal". A normal parameter suits sources and '
                    "boundary values."
                )
        self._bounded = np.array([law.bounded for law in laws], dtype=bool)
        self.means = np.array([law.mean for law in laws])
        self.variances = np.array([law.variance for law in laws])
        self.log_stds = np.array([law.sigma if isinstance(law, LogNormal) else 0.0 for law in laws])

    def modes(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The value's modes at points, as rows."""
        rows = [mode(x, cells) for mode in self.data.modes.values()]
        return np.array(rows).reshape(len(rows), x.shape[1])

    def lowest(self, base: np.ndarray, modes: np.ndarray, least: float = TINY) -> np.ndarray:
        """The least of base + Σ ξ_m modes[m], with |ξ| <= 1, or ξ >= ``least`` if unbounded.

        What is within rounding of zero is zero.
        """
        if not len(modes):
            return base
        if self._tried is not None:
            return _lowest_tried(base, modes, self._tried[:, :1] if least == 1 else self._tried)
        sizes = np.array([1 + abs(p.offset) / p.scale for p in self._used.values()]) * self._bounded
        result = base - np.abs(modes[self._bounded]).sum(axis=0)
        result[np.abs(result) <= _ROUNDING * weighted(sizes, np.abs(modes))] = 0.0
        free = modes[~self._bounded]
        return result + np.where(free < 0, -np.inf, least * free).sum(axis=0)

    def worst_case(self, modes: np.ndarray) -> str:
        """The values that give the least at one point, as a clause. It is empty if none acts."""
        if self._tried is not None:
            acting = (m for m, mode in zip(self.data.modes, modes, strict=True) if mode)
            return self._named.when(int((modes @ self._tried).argmin()), self._named.names(acting))
        ends = [
            f"{name} is large" if end == np.inf else f"{name} = {end:g}"
            for (name, parameter), mode in zip(self._used.items(), modes, strict=True)
            if mode
            for end in [parameter.limits[int(mode < 0)]]
        ]
        return f", when {' and '.join(ends)}" if ends else ""


def _lowest_tried(base: np.ndarray, modes: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """The least of base + Σ ξ_m modes[m] over some columns of multipliers."""
    rows, places = np.unique(np.vstack([base, modes]).T, axis=0, return_inverse=True)
    columns, parts = np.vstack([np.ones(multipliers.shape[1]), multipliers]), []
    for chunk in np.array_split(rows, 1 + len(rows) // 256):
        values = chunk @ columns
        values[np.abs(values) <= _ROUNDING * (np.abs(chunk) @ np.abs(columns))] = 0.0
        parts.append(values.min(axis=1))
    return np.concatenate(parts)[places]


def require_sign(
    data: CoefficientFunction,
    named: Named,
    mesh: InitialMesh,
    subject: str,
    facets: np.ndarray | None = None,
    is_strict: bool = False,
) -> None:
    """Refuse a value that does not separate, if it is negative at some trial. Collective.

    If the test ``is_strict``, so is one that is zero, unless that is by underflow in a far tail.
    """
    if data.mixed is None:
        return
    names = named.names(data.modes)
    plain = {m: mode for m, mode in data.modes.items() if not named.is_interpolated(m)}
    with together(mesh.comm):
        for points, holders in sampling.covering(mesh, np.ones(len(mesh.cells), bool), facets):
            step = 1 + len(holders) // _TRIED_POINTS
            x, cells = points[:, ::step], holders[::step]
            values = at_points(data.mixed, x, cells).values(named.trials) + data(x, cells)[:, None]
            for m, mode in plain.items():
                values += np.outer(mode(x, cells), named.multiplier(m))
            if (bad := (values < 0) | ((values == 0) & is_strict & ~named.is_far(names))).any():
                trial = int(bad.any(axis=0).argmax())
                at = int(values[:, trial].argmin())
                raise InputError(
                    f"{data.key}: {subject} must be {'positive' if is_strict else 'at least 0'}, "
                    f"but {fall(values[at, trial])} at "
                    f"{place(sampling.tidy(x[: mesh.dim, at], mesh, cells[at]))}"
                    f"{named.when(trial, names)}. Make it so for all values of the parameters."
                )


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
    require_sign(data, named, mesh, subject, facets)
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
