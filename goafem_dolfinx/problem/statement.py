"""The problem as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx

from goafem_dolfinx._support.pickling import Unpicklable
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.problem.settings import Adaptivity


@dataclass(frozen=True)
class ProblemFile:
    """The file that a problem was read from, its decoded text, and the mesh's arrays it names."""

    path: Path
    text: str = field(repr=False)
    data: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Problem(Unpicklable):
    """Find u(x, y) with -div(a K grad u) + c u = f - div(flux), and a goal that depends on it.

    A *value* is a number, an expression as text, a callable on a (3, n) array of points, a DOLFINx
    ``Function`` or a UFL expression on ``mesh``, ``{"data": name}`` for an array of the mesh file,
    or a dict of those by material name or cell tag. An expression may name ``parameters``, and so
    may the further arguments of a callable. Text means what it does in a problem file.

    Nothing is checked or communicated until the problem is solved.

    Attributes:
        mesh: A DOLFINx mesh of triangles or tetrahedra, or a :class:`Domain`, which adds names.
        coefficient: The random field a, or a value.
        source: The value f.
        goal: What to compute. Without one, the run adapts in the energy norm. Several goals are
            a dict by name, in which a :class:`NamedGoal` has its own tolerance.
        parameters: The uncertain inputs by name: each a :class:`Parameter`, a dict of its keys, a
            frozen distribution of scipy.stats, an array of values, or one fixed number.
        correlation: That of pairs of the parameters' normal scores: ``{("k1", "k2"): 0.7}``, or as
            in a file, ``{"k1": {"k2": 0.7}}``.
        anisotropy: K: a diagonal, a symmetric matrix, or a dict of those by material. Its entries
            may name parameters. It is the identity in the materials that a dict leaves out.
        reaction: The value c >= 0.
        points: Point sources, each ``{"at": point, "rate": value}``. A positive rate is inflow.
        flux: A value for each dimension. The load is the integral of f v + flux . grad v.
        source_modes: Values added to f, the m-th times the parameter y_m of the coefficient.
        dirichlet: The value of u by boundary part (a name or a facet tag), or one value for the
            whole boundary. With no condition of any kind, u = 0 on the whole boundary.
            Otherwise the parts that are not listed have no flux. In place of all this: a
            ``fem.DirichletBC`` or a list of them, which fix whole facets in a scalar Lagrange space
            on ``mesh``.
        neumann: The value of the inflow a K grad u . n by boundary part. The part of any
            condition may also be a tagged line or surface inside the domain.
        robin: ``{"h": value, "ambient": value}`` by boundary part: the outflow is h (u - ambient).
        contact: A resistance R > 0 by part inside the domain. The flux through the part is the
            jump of u over R.
        parts: Further boundary parts by name. Each is a condition such as ``"x < 0.5"``, or one on
            a (3, n) array of points.
        cell_tags: The materials, in place of the domain's.
        facet_tags: The boundary parts, in place of the domain's.
        axisymmetric: Whether the mesh is the section of a body of revolution, with x as the radius
            and y as the axis. By default, the domain says so.
        observations: What was measured: an :class:`Observation` by name. With any, all goals,
            samples and fields are those of the posterior.
        adaptivity: The defaults for the keywords of ``solve``.
        file: Where ``read_problem`` found the problem. A copy made with ``dataclasses.replace``
            is another problem, and has none.
    """

    mesh: dolfinx.mesh.Mesh | Domain
    coefficient: Any = 1.0
    source: Any = 0.0
    goal: Any = None
    _: KW_ONLY
    parameters: Mapping[str, Any] | None = None
    correlation: Mapping[Any, Any] | None = None
    anisotropy: Any = None
    reaction: Any = None
    points: Sequence[Any] = ()
    flux: Sequence[Any] | None = None
    source_modes: Sequence[Any] = ()
    dirichlet: Any = None
    neumann: Mapping[str | int, Any] | None = None
    robin: Mapping[str | int, Any] | None = None
    contact: Mapping[str | int, Any] | None = None
    parts: Mapping[str, Any] | None = None
    cell_tags: dolfinx.mesh.MeshTags | None = None
    facet_tags: dolfinx.mesh.MeshTags | None = None
    axisymmetric: bool | None = None
    observations: Mapping[str, Any] | None = None
    adaptivity: Adaptivity = field(default_factory=Adaptivity)
    file: ProblemFile | None = field(default=None, init=False)
    #: The fixed values that were put in when its text was read.
    _fixed: Mapping[str, float] = field(default_factory=dict, repr=False)

    _instead_of_pickling = (
        "Pass the path of its file and call read_problem, or a function that builds the problem."
    )
