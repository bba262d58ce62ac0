"""The exact projection of a finite element function onto bounds."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh
from petsc4py import PETSc

from ..aliases import Expr, FieldData
from ..arrays import Array
from ..controls.component_patch import ComponentPatch
from ..controls.field import FieldOperator
from ..io.grids import for_pyvista, grid_of_control
from ..io.paths import PathLike, writable
from ..io.refined import LinearPieces, refine
from ..io.vtk import Grid, write_series
from ..linalg.matrices import diagonal_block
from ..linalg.scope import Scope
from ..modeling.arguments import synchronize
from ..modeling.data import UserField
from ..parallel import collectively, total
from ..plotting.figures import picture
from ..plotting.style import Style, StyleOptions
from ..plotting.subjects import Subject
from ..quadrature.clipped import Clipped
from ..quadrature.cuts import Accuracy
from ..quadrature.law import SetSizes
from ..quadrature.limiter import limited
from ..quadrature.pointwise import LABELS
from ..spatial.layout import Layout
from .distance import largest_error, largest_value, squared_error
from .expression import expression
from .misuse import NoFunction
from .nodal import interpolant
from .pointwise import values_at

if TYPE_CHECKING:
    import matplotlib.figure
    import pyvista


class Projection(NoFunction):
    """The function clip(q, lower, upper), with its kinks inside the cells.

    Get one from `clip` or as `Solution.control`. It keeps its own copy of the data. Integrals
    run over the cells or facets where it is defined. Every method is collective. A `Control`
    with a `space` gives one too, which is a Function of that space and has no kinks.
    """

    def __init__(self, field: FieldOperator, layout: Layout, adjoint: Array) -> None:
        self._field = field
        self._layout = layout
        self._adjoint = adjoint
        self._comm = field.space.msh.comm

    def __repr__(self) -> str:
        # One rank may print alone, so this integrates nothing.
        cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_global
        return f"Projection of shape {self.shape} on a mesh of {cells} cells"

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._field.space.msh

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return self._field.space.shape

    @property
    def function(self) -> fem.Function:
        """A new DG Function that obeys the bounds, and has this one's integral on each cell.

        It equals this function on every cell without a kink. For facets it lives on a submesh, so a
        form needs `entity_maps`.
        """
        nodal = [limited(u) for _, u in self._field.clipped(self._adjoint)]
        return self._field.space.function(self._field.in_space(nodal))

    @property
    def l2_projection(self) -> fem.Function:
        """A new Function of the same space with the same moments, so the same effect on `F`.

        It gives the very state in your own solve, but may pass the bounds beside a kink.
        """
        return self._field.space.function(self._field.coefficients(self._adjoint))

    @property
    def entity_maps(self) -> list[EntityMap]:
        """The `entity_maps` of a form that holds either; empty for a function on cells."""
        return self._field.space.entity_maps

    @property
    def expr(self) -> Expr:
        """The function in UFL. It is exact at every point, but a form's rule ignores the kinks."""
        return expression(self._field, self._adjoint)

    def eval(self, points: npt.ArrayLike) -> Array:
        """Return the values at points of shape `(n, gdim)` or `(n, 3)`, with shape `(n, *shape)`.

        Every rank gets the values at the points that it passed, wherever they lie. A function
        on tagged cells is zero in the others.
        """
        return values_at(self._field, self._adjoint, points)

    def integral(self) -> float | Array:
        """Return ∫ u: a float, or an array for a vector or tensor function."""
        local = np.zeros(int(np.prod(self.shape)))
        for part, u in self._field.clipped(self._adjoint):
            local[part.component] += replace(u, density=part.volume).integrals().moments.sum()
        result = total(self._comm, local)
        return result.reshape(self.shape) if self.shape else float(result[0])

    def min(self) -> float | Array:
        """Return the least value where it is defined: a float, or an array by component."""
        return -self._largest(-1.0)

    def max(self) -> float | Array:
        """Return the largest value, likewise. Both are found by a search in each cell."""
        return self._largest(1.0)

    def _largest(self, sign: float) -> float | Array:
        """Return the largest value of `sign` times each component."""
        local = np.full(int(np.prod(self.shape)), -np.inf)
        for part, u in self._field.clipped(self._adjoint):
            local[part.component] = max(local[part.component], largest_value(u, sign))
        result = total(self._comm, local, MPI.MAX)
        return result.reshape(self.shape) if self.shape else float(result[0])

    def norm(self) -> float:
        """Return the L² norm, with the control's `cost_weight`."""
        local = sum(u.integrals().square for _, u in self._field.clipped(self._adjoint))
        return float(np.sqrt(total(self._comm, local)))

    def l2_error(self, expr: "FieldData | Projection") -> float:
        """Return the L² distance to a number, Function, UFL expression, callable or `Projection`.

        The integral follows the kinks of this function, so they do not spoil its accuracy.
        """
        local = sum(self._errors(squared_error, expr))
        return float(np.sqrt(total(self._comm, local)))

    def max_error(self, expr: "FieldData | Projection") -> float:
        """Return the largest distance to `expr`, over all points and components.

        It is found by a search in each cell, which also looks along the kinks.
        """
        local = max(self._errors(largest_error, expr), default=0.0)
        return float(total(self._comm, local, MPI.MAX))

    def _errors(
        self,
        error_on_part: Callable[[ComponentPatch, Clipped, UserField], float],
        expr: "FieldData | Projection",
    ) -> list[float]:
        """Return the error against `expr` for each component on each of this rank's patches."""
        synchronize(self._comm, expr=expr)
        expr = expr.expr if isinstance(expr, Projection) else expr
        parts = self._field.clipped(self._adjoint)
        other = UserField(expr, "expr", self.mesh, self.shape)
        with collectively(self._comm):
            errors = [error_on_part(part, u, other) for part, u in parts]
        return errors

    def set_sizes(self) -> SetSizes:
        """Return the sizes of the lower-active, the inactive, the upper-active and the zero set."""
        sizes = np.zeros(len(LABELS))
        for _, u in self._field.clipped(self._adjoint):
            sizes += u.integrals().sizes
        return SetSizes(*total(self._comm, sizes).tolist())

    def interpolate(self, space: fem.FunctionSpace) -> fem.Function:
        """Return the nodal interpolant in a Lagrange or DG space, which smears out the kinks.

        It is zero at nodes outside the cells or facets where this function lives.
        """
        return interpolant(self._field, self._adjoint, space)

    def write(self, path: PathLike) -> None:
        """Write a .pvd file for ParaView, on the mesh refined along the borders of the sets.

        It has the point field `control` and the cell field `active`: -1 at the lower bound,
        0 where inactive, 1 at the upper bound, 2 where `sparsity` makes it zero.
        """
        synchronize(self._comm, path=path)
        write_series(self._comm, writable(self._comm, path, [".pvd"]), [(0.0, self._grid())])

    def plot(
        self, path: PathLike | None = None, *, title: str = "control", **style: Unpack[StyleOptions]
    ) -> "matplotlib.figure.Figure | None":
        """Draw the function and the borders of its sets. Each component gets a panel.

        Args:
            path: A .png, .pdf or .svg file to write. A notebook shows the result without one.
            title: The name above the picture.
            **style: The arguments below, which every `plot` takes.

        Keyword Args:
            ax: The matplotlib Axes to draw into, or a list with one for each panel. A single one
                shows the magnitude of a vector. Only rank 0 uses it.
            section: The plane that is shown of a volume: an axis such as `"z"`, a pair such as
                `("z", 0.3)`, or a point and a normal. The default passes through the active sets.
            cmap: The colour map, as in matplotlib.
            norm: The scaling of the colours, as in matplotlib.
            vmin: The lower end of the colour scale, or of the axis of a graph.
            vmax: The upper end.
            colorbar: Whether to draw a colour bar. The default is `True`.

        Returns:
            The matplotlib Figure on rank 0, and `None` on the others.
        """
        options = Style.checked(style)
        subject = Subject(title, self.mesh, self.shape, [self._refined()], by_component=True)
        return picture(self._comm, [subject], path, options)

    def to_pyvista(self) -> "pyvista.UnstructuredGrid":
        """Return this rank's part of the mesh that `write` writes, with its fields.

        It needs the extra `[pyvista]`.
        """
        return for_pyvista(self._comm, self._grid())

    def _grid(self) -> Grid:
        """Return this rank's share as VTK takes it."""
        return grid_of_control(self._refined(), self.shape)

    def _refined(self) -> LinearPieces:
        """Return this rank's share, as linear pieces that follow the borders of the sets."""
        return refine(self._field, self._adjoint)

    def load_vector(self) -> PETSc.Vec:
        """Return the assembled vector ∫ u φ_i, for the basis of q's space.

        For a control it is B u on the state's space, without boundary conditions.
        """
        field, adjoint = self._coupled()
        layout = self._layout
        spaces = layout.spaces[: layout.user_blocks]
        vector = dolfinx.fem.petsc.create_vector(spaces if layout.blocked else spaces[0])
        vector.array[:] = field.load(adjoint).vector[: len(vector.array)]
        vector.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)
        return vector

    def inactive_mass_matrix(self) -> PETSc.Mat:
        """Return the assembled matrix ∫ φ_i φ_j over the inactive set: the derivative of the load.

        For a control it is B χ B*, where χ marks the inactive set.
        """
        field, adjoint = self._coupled()
        whole = field.derivative(adjoint, Accuracy.FINE).assembled()
        with Scope(whole):
            matrix = diagonal_block(whole, self._layout.user_size)
        matrix.scale(field.alpha)
        return matrix

    def _coupled(self) -> tuple[FieldOperator, Array]:
        """Return the field, with its coupling P, and the adjoint that gives this function."""
        return self._field, self._adjoint
