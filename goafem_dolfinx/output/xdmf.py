"""The solution and its statistics as XDMF files, written from arrays without DOLFINx meshes.

A file has the value at every Lagrange point. XDMF has linear and quadratic simplices but no cubic
ones, so a cubic cell is written as the linear pieces between its points.
"""

import io
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.transfer import interpolate
from goafem_dolfinx.output.grid import Gatherer, Grid
from goafem_dolfinx.output.layout import COLLECTION, MODES, STATISTICS
from goafem_dolfinx.output.manifest import Manifest
from goafem_dolfinx.results.inputs import Inputs
from goafem_dolfinx.results.sensitivity import Statistics, sobol_name
from goafem_dolfinx.results.solution import SolutionData

_MOST_SOBOL_FIELDS = 32  # Parameters; each adds two fields on the common refinement.
_LONGEST_LABEL = 48
#: By dimension and degree: XDMF's name for a cell, and our number for each of its nodes.
_TOPOLOGIES: dict[tuple[int, int], tuple[str, slice | list[int]]] = {
    (2, 1): ("Triangle", slice(None)),
    (3, 1): ("Tetrahedron", slice(None)),
    (2, 2): ("Triangle_6", [0, 1, 2, 5, 3, 4]),
    (3, 2): ("Tetrahedron_10", [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]),
}


class _Content(NamedTuple):
    """A grid and its data, as one file holds them."""

    kind: str
    geometry: np.ndarray
    topology: np.ndarray
    on_cells: Mapping[str, np.ndarray]
    on_nodes: Mapping[str, np.ndarray]
    labels: Mapping[str, str] = {}  #: The parameter that a field is about, with its unit.

    @classmethod
    def of(cls, grid: Grid, fields: Mapping[str, np.ndarray]) -> "_Content":
        dim, parents, x = grid.x.shape[1], {}, grid.plane.in_space(grid.x) if grid.plane else grid.x
        if (dim, grid.degree) not in _TOPOLOGIES:
            parents["cell"] = np.arange(len(grid.cells), dtype=np.int32).repeat(grid.degree**dim)
            grid = grid.subdivided()
        kind, order = _TOPOLOGIES[dim, grid.degree]
        return cls(kind, x, grid.cells[:, order], {"material": grid.tags, **parents}, fields)


def write_fields(solution: SolutionData, folder: str | Path) -> list[str]:
    """Write a file for each index, one that collects them, and the statistics. Collective.

    The first rank writes, and holds one mesh at a time.

    Returns:
        The file of each index, relative to the folder.
    """
    folder, comm, inputs = Path(folder), solution.comm, solution.inputs
    stems = [f"{MODES}/{_stem(k, index, inputs)}" for k, index in enumerate(solution.indices)]
    with together(comm):
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            manifest = Manifest(folder)
            for name in (COLLECTION, *STATISTICS):
                manifest.require_free(name)
            manifest.remove(lambda name: name.startswith((MODES, *STATISTICS)))
            manifest.make_modes()
            stems = [_free(manifest, stem) for stem in stems]
    stems = comm.bcast(stems)

    collection = Element("Grid", Name=MODES, GridType="Collection", CollectionType="Spatial")
    dofmap, shown = _shown(solution.dofmap)
    gatherer, values = Gatherer(dofmap), shown(solution.values[:, :2])
    for k, stem in enumerate(stems):
        grid = gatherer.grid(k)
        u, z = gatherer.values(values[dofmap.of_mesh(k)], k).T
        with together(comm):
            if comm.rank == 0:
                content = _Content.of(grid, {"u": u, "z": z})
                _write(manifest, Path(stem), content)
                collection.append(_element(Path(stem).name, f"{stem}.h5", content))

    dofmap, shown = _shown(solution.common)
    gatherer, statistics = Gatherer(dofmap), Statistics.of(solution)
    grid, variance = gatherer.grid(), gatherer.values(shown(statistics.variance))
    fields = {"mean": gatherer.values(shown(statistics.mean)), "variance": variance}
    fields["std"] = np.sqrt(variance)
    labels = {}
    for m in np.sort(statistics.leading()[:_MOST_SOBOL_FIELDS]):
        for total in (False, True):
            sobol = shown(statistics.sobol(m, total)).astype(np.float32)
            fields[name := sobol_name(inputs.name(m), total)] = gatherer.values(sobol)
            labels[name] = inputs.label(m)
    with together(comm):
        if comm.rank == 0:
            _write(manifest, Path(STATISTICS[0]), _Content.of(grid, fields)._replace(labels=labels))
            manifest.write(COLLECTION, _document(collection), flush=False)
    return [f"{stem}.xdmf" for stem in stems]


def _shown(dofmap: DofMap) -> tuple[DofMap, Callable[[np.ndarray], np.ndarray]]:
    """The points to write, and what takes values to them. Curved cells need quadratic ones."""
    if dofmap.degree > 1 or not dofmap.forest.mesh.warp:
        return dofmap, lambda values: values
    finer = DofMap(dofmap.leaf_meshes, 2)

    def raised(values: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(values[:, None] if values.ndim == 1 else values)
        return interpolate(dofmap, columns, finer).reshape(-1, *values.shape[1:])

    return finer, raised


def _free(manifest: Manifest, stem: str) -> str:
    """The stem, with a number added if a file of the user's has it."""
    stems = itertools.chain([stem], (f"{stem}-{k}" for k in itertools.count(2)))
    return next(s for s in stems if not any(map(manifest.is_foreign, (f"{s}.xdmf", f"{s}.h5"))))


def _ascii(name: str) -> str:
    """A name that any file system and any reader of HDF5 takes: κ becomes u03ba."""
    return re.sub(r"[^A-Za-z0-9_]", lambda match: f"u{ord(match[0]):04x}", name)


def _stem(position: int, index: Sequence[int], inputs: Inputs = Inputs()) -> str:  # noqa: B008
    """Such as 0007_y1p2_y3 for (2, 0, 1), or 0003_wool-p2. The position keeps names apart."""
    factors = [
        _ascii(inputs.name(m)) + (f"{'-' * (m < len(inputs.named))}p{d}" if d > 1 else "")
        for m, d in enumerate(index)
        if d
    ]
    label = "_".join(factors) or "mean"
    if len(label) > _LONGEST_LABEL:
        label = label[:_LONGEST_LABEL].rpartition("_")[0] + "_etc"
    return f"{position:04}_{label}"


def _write(manifest: Manifest, stem: Path, content: _Content) -> None:
    from goafem_dolfinx._support import hdf5  # A run without fields need not load h5py.

    # HDF5 works in memory: on a disk it needs locks, and does not recover from a failed write.
    image, heavy = io.BytesIO(), stem.with_suffix(".h5")
    with hdf5.File(image, "w") as file:
        mesh = {"geometry": content.geometry, "topology": content.topology}
        for name, array in {**mesh, **content.on_cells, **content.on_nodes}.items():
            file.create_dataset(_ascii(name), data=array, track_times=False)
    # Neither file is flushed: a checkpoint can make them again.
    manifest.write(str(heavy), image.getbuffer(), flush=False)
    document = _document(_element("mesh", heavy.name, content))
    manifest.write(str(stem.with_suffix(".xdmf")), document, flush=False)


def _element(name: str, heavy: str, content: _Content) -> Element:
    def refer(parent: Element, dataset: str, array: np.ndarray) -> None:
        SubElement(
            parent,
            "DataItem",
            Dimensions=" ".join(map(str, array.shape)),
            DataType="Float" if array.dtype.kind == "f" else "Int",
            Precision=str(array.itemsize),
            Format="HDF",
        ).text = f"{heavy}:/{_ascii(dataset)}"

    dim = content.geometry.shape[1]
    result = Element("Grid", Name=name, GridType="Uniform")
    topology = SubElement(
        result,
        "Topology",
        TopologyType=content.kind,
        NumberOfElements=str(len(content.topology)),
        NodesPerElement=str(content.topology.shape[1]),
    )
    refer(topology, "topology", content.topology)
    refer(SubElement(result, "Geometry", GeometryType="XYZ"[:dim]), "geometry", content.geometry)
    for field, array in {**content.on_nodes, **content.on_cells}.items():
        centre = "Node" if field in content.on_nodes else "Cell"
        attribute = SubElement(
            result, "Attribute", Name=field, AttributeType="Scalar", Center=centre
        )
        if field in content.labels:
            attribute.set("Parameter", content.labels[field])
        refer(attribute, field, array)
    return result


def _document(grid: Element) -> bytes:
    root = Element("Xdmf", Version="3.0")
    SubElement(root, "Domain").append(grid)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
