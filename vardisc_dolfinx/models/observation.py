"""The cost of `Sensors`, as ½ |√W (O y + offset - values)|² with a sparse matrix O."""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import Expr
from ..arrays import Array
from ..errors import InputError
from ..forms.assembly import Assembler
from ..forms.compiled import fingerprint
from ..linalg.matrices import diagonal_matrix, from_rows, multiply, summed
from ..linalg.scope import Scope
from ..modeling.arguments import synchronize
from ..modeling.data import is_callable, on_mesh, real_array
from ..modeling.sensors import Sensors
from ..modeling.time_grid import TimeGrid
from ..parallel import anywhere, collectively, dot
from ..spatial.layout import new_function
from .probes import Probes


class Observation:
    """The cost of one `Sensors` and its derivatives, at the present values of the states.

    O y + offset is the field at the points, and W the diagonal matrix of the weights. Each sensor
    belongs to one rank, which holds its rows of O. All methods are collective.
    """

    def __init__(
        self,
        sensors: Sensors,
        field: Expr,
        states: Sequence[fem.Function],
        assembler: Assembler,
        time_grid: TimeGrid | None,
    ) -> None:
        """`field` is that of the sensors, in terms of the `states`."""
        self._sensors = sensors
        self._field = field
        self._states = states
        self._time_grid = time_grid
        self._jit = assembler.jit
        self._layout = assembler.layout
        self._comm = assembler.comm
        self._scope = Scope()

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
        # Fingerprints of the data from which the probes, O and the Hessian were last made.
        self._probes_fingerprint = b""
        self._matrix_fingerprint = b""
        self._hessian_fingerprint = b""
        self._refresh()

    def _refresh(self) -> None:
        """Bring O and the offset up to date with the mesh, the points and the data in the field."""
        points = self._sensors.points
        geometry = fingerprint([self._msh], [points])
        geometry_and_data = geometry + fingerprint([], self._data)
        if anywhere(self._comm, geometry != self._probes_fingerprint):
            self._probes = Probes(self._msh, points, self._jit)
            self._shape = (self._probes.count, *self._field.ufl_shape)
            self._probes_fingerprint = geometry
        if anywhere(self._comm, geometry_and_data != self._matrix_fingerprint):
            matrix = summed(self._columns_of(block) for block in self._blocks)
            self._scope.destroy()  # Only now, so that a failure above leaves the old O intact.
            self._matrix = self._scope.own(matrix)
            self._offset = self._probes.values(self._field_at_zero())
            self._matrix_fingerprint = geometry_and_data

    def _field_at_zero(self) -> Expr:
        """Return the field for the state y = 0."""
        zeros = {y: ufl.zero(*y.ufl_shape) for y in self._states}
        offset = expand_derivatives(ufl.replace(self._field, zeros))
        if isinstance(offset, ufl.classes.Zero):
            return offset
        # DOLFINx needs the mesh to show in the expression, so these zeros are Functions.
        return ufl.replace(self._field, {y: new_function(y.function_space) for y in zeros})

    def _columns_of(self, block: int) -> PETSc.Mat:
        """Return a new matrix that is O in the columns of one block of the state, and else zero.

        It has a row for each component of each sensor, with an entry for each dof of its cell.
        """
        y = self._states[block]
        V = y.function_space
        components = int(np.prod(self._field.ufl_shape))
        field_of_basis = expand_derivatives(ufl.derivative(self._field, y, ufl.TestFunction(V)))
        nodes = V.dofmap.list[self._probes.cells]
        bs = V.dofmap.bs
        row_length = nodes.shape[1] * bs
        dofs = (nodes[..., None] * bs + np.arange(bs)).reshape(len(nodes), row_length)
        columns = self._layout.global_indices[block][dofs].repeat(components, axis=0)
        values = self._probes.values(field_of_basis)
        # PETSc takes the entries of each row in the order of their columns.
        row_starts = row_length * np.arange(len(columns))
        order = (columns.argsort(axis=1) + row_starts[:, None]).ravel()
        counts = np.full(len(columns), row_length)
        return from_rows(
            counts, columns.ravel()[order], values[order], self._layout.owned_size, self._comm
        )

    def readings(self) -> tuple[Array, Array]:
        """Return this rank's values and weights, flat. A missing reading has the weight zero."""
        self._refresh()
        with collectively(self._comm):
            values = self._given_values()
            weights = real_array(self._sensors.weights, "weights")
            if weights.shape not in ((), self._shape[:1], self._shape):
                raise InputError(
                    f"`weights` has shape {weights.shape}: give one number, or {self._shape[0]}."
                )
            if not (np.isfinite(weights) & (weights >= 0)).all() or np.isinf(values).any():
                raise InputError(
                    "`weights` must be finite and not negative, and `values` finite or NaN."
                )
        if is_callable(self._sensors.values):
            synchronize(self._comm, values=values)
        # Transposed, a weight for each point spreads over the components of its reading.
        weights = np.broadcast_to(weights.T, values.T.shape).T
        weights = np.where(np.isnan(values), 0.0, weights)
        mine = self._probes.rows
        return np.nan_to_num(values[mine]).ravel(), weights[mine].ravel()

    def _given_values(self) -> Array:
        """Return the readings of the present time. Of a long history, only their row is read."""
        given: object = self._sensors.values
        time_grid = self._time_grid
        if time_grid is None:
            return self._for_all_sensors(real_array(given, "values", masked=np.nan))
        if is_callable(given):
            given = given(time_grid.now)
        history_shape = (len(time_grid.step_lengths), *self._shape)
        if _has_rows(given) and len(given) == len(time_grid.step_lengths):
            row = real_array(given[time_grid.interval], "values", masked=np.nan)
            if row.shape == self._shape:
                return row
        values = real_array(given, "values", masked=np.nan)
        if values.shape == history_shape:
            return values[time_grid.interval]
        return self._for_all_sensors(values, alternative=f", or {history_shape}")

    def _for_all_sensors(self, values: Array, alternative: str = "") -> Array:
        """Return a reading for each sensor, given one number or those readings. Else raise."""
        if values.shape not in ((), self._shape):
            raise InputError(f"`values` has shape {values.shape}: give {self._shape}{alternative}.")
        return np.broadcast_to(values, self._shape)

    def _misfit(self) -> tuple[Array, Array]:
        """Return this rank's entries of the misfit r = O y + offset - values, and of W."""
        values, weights = self.readings()
        state = self._layout.owned_part([y.x.array for y in self._states])
        return multiply(self._matrix, state) + self._offset - values, weights

    def scalar(self) -> float:
        """Return the cost ½ rᵀW r of the misfit r."""
        misfit, weights = self._misfit()
        return 0.5 * dot(self._comm, misfit, weights * misfit)

    def vector(self) -> Array:
        """Return the owned entries of the cost's gradient, OᵀW r."""
        misfit, weights = self._misfit()
        return multiply(self._matrix, weights * misfit, transpose=True)

    def matrix(self) -> PETSc.Mat:
        """Return the cost's Hessian OᵀW O, as a new matrix."""
        _, weights = self.readings()
        self._hessian_fingerprint = self._matrix_fingerprint + weights.tobytes()
        with Scope() as scope:
            W = scope.own(diagonal_matrix(weights, self._comm))
            return W.ptap(self._matrix)

    def stale(self) -> bool:
        """Return whether the Hessian has changed since the last call of `matrix`."""
        _, weights = self.readings()
        present = self._matrix_fingerprint + weights.tobytes()
        return anywhere(self._comm, present != self._hessian_fingerprint)


def _has_rows(value: object) -> TypeGuard[Sequence[object] | Array]:
    """Return whether `value` is a list, a tuple, or an array with at least one axis."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
