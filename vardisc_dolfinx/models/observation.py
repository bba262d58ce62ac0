"""The cost of `Sensors`, as ½ |√W (O y + offset - values)|² with a sparse matrix O."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from ..arrays import Array
from ..errors import InputError
from ..forms.assembly import Assembler
from ..forms.compiled import fingerprint
from ..linalg.matrices import diagonal_matrix, from_rows, multiply, summed
from ..modeling.data import is_callable, on_mesh, real_array
from ..modeling.sensors import Sensors
from ..modeling.time_grid import TimeGrid
from ..parallel import anywhere, collectively, dot
from ..spatial.layout import new_function
from .probes import Probes


class Observation:
    """Each sensor belongs to one rank, which holds its rows of O."""

    def __init__(
        self,
        sensors: Sensors,
        field: ufl.core.expr.Expr,
        states: Sequence[fem.Function],
        assembler: Assembler,
        time_grid: TimeGrid | None,
    ) -> None:
        self._sensors, self._field, self._states, self._time_grid = (
            sensors,
            field,
            states,
            time_grid,
        )
        self._assembler, self._layout, self._comm = assembler, assembler.layout, assembler.comm
        terminals = list(traverse_unique_terminals(field))
        self._blocks = [k for k, y in enumerate(states) if any(t is y for t in terminals)]
        self._msh = states[self._blocks[0]].function_space.mesh
        if not on_mesh(field, self._msh):
            raise InputError("The `field` of Sensors spans two meshes: keep it to one.")
        self._data = [
            t
            for t in terminals
            if isinstance(t, fem.Function | fem.Constant) and not any(t is y for y in states)
        ]
        self._located = self._built = self._seen = b""
        self._refresh()

    def _refresh(self) -> None:
        """Bring O up to date with the mesh, the points and the data in the field."""
        points = self._sensors.points
        place = fingerprint([self._msh], [points])
        data = place + fingerprint([], self._data)
        if anywhere(self._comm, place != self._located):
            self._probes = Probes(self._msh, points, self._assembler.jit)
            self._shape, self._located = (self._probes.count, *self._field.ufl_shape), place
        if anywhere(self._comm, data != self._built):
            self._matrix, self._built = summed(map(self._columns_of, self._blocks)), data
            zeros = {y: ufl.zero(*y.ufl_shape) for y in self._states}
            offset = expand_derivatives(ufl.replace(self._field, zeros))
            if not isinstance(offset, ufl.classes.Zero):  # DOLFINx needs the mesh to show.
                offset = ufl.replace(
                    self._field, {y: new_function(y.function_space) for y in zeros}
                )
            self._offset = self._probes.values(offset)

    def _columns_of(self, block: int) -> PETSc.Mat:
        y, size = self._states[block], int(np.prod(self._field.ufl_shape))
        V = y.function_space
        basis = expand_derivatives(ufl.derivative(self._field, y, ufl.TestFunction(V)))
        nodes, bs = V.dofmap.list[self._probes.cells], V.dofmap.bs
        dofs = (nodes[..., None] * bs + np.arange(bs)).reshape(len(nodes), nodes.shape[1] * bs)
        columns = self._layout.global_indices[block][dofs].repeat(size, axis=0)
        counts, values = np.full(len(columns), dofs.shape[1]), self._probes.values(basis)
        order = (columns.argsort(axis=1) + dofs.shape[1] * np.arange(len(columns))[:, None]).ravel()
        return from_rows(
            counts, columns.ravel()[order], values[order], self._layout.owned_size, self._comm
        )

    def _readings(self) -> tuple[Array, Array]:
        """This rank's values and weights. A missing reading has the weight zero."""
        self._refresh()
        with collectively(self._comm):
            values, weights = self._given_values(), real_array(self._sensors.weights, "weights")
            if weights.shape not in ((), self._shape[:1], self._shape):
                raise InputError(
                    f"`weights` has shape {weights.shape}: give one number, or {self._shape[0]}."
                )
            if not (np.isfinite(weights) & (weights >= 0)).all() or np.isinf(values).any():
                raise InputError(
                    "`weights` must be finite and not negative, and `values` finite or NaN."
                )
        weights = np.where(np.isnan(values), 0.0, np.broadcast_to(weights.T, values.T.shape).T)
        mine = self._probes.rows
        return np.nan_to_num(values[mine]).ravel(), weights[mine].ravel()

    def _given_values(self) -> Array:
        """Return the readings of the present time. Of a long history, only their row is read."""
        given, time_grid = self._sensors.values, self._time_grid
        if time_grid and is_callable(given):
            given = given(time_grid.now)
        listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)
        if time_grid and listed and len(given) == len(time_grid.steps):
            row = real_array(given[time_grid.interval], "values", masked=np.nan)
            if row.shape == self._shape:
                return row
        values = real_array(given, "values", masked=np.nan)
        if time_grid and values.shape == (len(time_grid.steps), *self._shape):
            return values[time_grid.interval]
        if values.shape not in ((), self._shape):
            history = f", or {(len(time_grid.steps), *self._shape)}" if time_grid else ""
            raise InputError(f"`values` has shape {values.shape}: give {self._shape}{history}.")
        return np.broadcast_to(values, self._shape)

    def _misfit(self) -> tuple[Array, Array]:
        values, weights = self._readings()
        state = self._layout.joined([y.x.array for y in self._states])
        return multiply(self._matrix, state) + self._offset - values, weights

    def scalar(self) -> float:
        """The cost."""
        misfit, weights = self._misfit()
        return 0.5 * dot(self._comm, misfit, weights * misfit)

    def vector(self) -> Array:
        """Its gradient."""
        misfit, weights = self._misfit()
        return multiply(self._matrix, weights * misfit, transpose=True)

    def matrix(self) -> PETSc.Mat:
        """Its Hessian, OᵀW O."""
        weights = self._readings()[1]
        self._seen, diagonal = self._built + weights.tobytes(), diagonal_matrix(weights, self._comm)
        result = diagonal.ptap(self._matrix)
        diagonal.destroy()
        return result

    def stale(self) -> bool:
        """Whether the Hessian has changed since the last call of `matrix`."""
        weights = self._readings()[1]
        return anywhere(self._comm, self._built + weights.tobytes() != self._seen)
