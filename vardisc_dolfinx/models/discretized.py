"""All discretized controls of a problem, at all times, as one vector x of coefficients.

It holds one control after another. One that varies in time has one stage after another.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..controls.coefficients import (
    AmplitudeCoefficients,
    Coefficients,
    FieldCoefficients,
    StageData,
)
from ..controls.combined import GivenControls
from ..controls.given import GivenControl
from ..forms.assembly import Assembler
from ..linalg.block_matrices import block_diagonal
from ..linalg.matrices import from_rows, multiply, new_reference, ptap, scaled, summed
from ..linalg.scope import Scope
from ..modeling.controls import Amplitudes, Control
from ..parallel import first_index, total
from ..spatial.layout import Layout
from .control_derivatives import ControlDerivatives, ControlForms
from .system import System


class DiscretizedControls:
    """The optimizer's `CoefficientSpace`, which describes the attributes. `read` sets them.

    Attributes:
        each: What reads each control's data.
        varying: For each control, whether it has values of its own at each stage.
        reference: The coefficients that cost least.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        statement, assembler = system.discretization.statement, system.assembler
        spaces = [f.ufl_function_space() for f in system.equation.stand_ins]
        self._layout = Layout(spaces)
        self.comm = system.comm
        self.tdim = self._layout.tdim

        forms = [statement.physical, *(each.stated for each in system.objectives)]
        forms.append(statement.integrals)
        self.each: list[Coefficients] = []
        for u, space in zip(statement.controls, spaces, strict=True):
            if isinstance(u, Control):
                maps, states = statement.entity_maps, statement.user_states
                self.each.append(FieldCoefficients(u, space, forms, states, maps, assembler.jit))
            else:
                assert isinstance(u, Amplitudes)
                self.each.append(AmplitudeCoefficients(u, space))
        self.varying = [system.time_grid is not None and not s for s in statement.stationary]

        of_controls = Assembler(self._layout, entity_maps=statement.entity_maps, jit=assembler.jit)
        running, *final = system.objectives
        self._running = ControlForms(running, system, of_controls)
        self._final = [ControlForms(each, system, of_controls, final=True) for each in final]

    def visit_stages(self) -> Iterator[None]:
        """Yield once for each stage, with the user's data set to its time."""
        grid = self._system.time_grid
        return iter([None]) if grid is None else grid.visit_stages()

    def read(self) -> None:
        """Read the present bounds and costs."""
        PETSc.garbage_cleanup(self.comm)  # The matrices of earlier solves.
        grid = self._system.time_grid
        self._data: list[list[StageData]] = [[] for _ in self.each]
        for stage, _ in enumerate(self.visit_stages()):
            for control, varying, data in zip(self.each, self.varying, self._data, strict=True):
                if not stage:
                    control.prepare()
                    data.append(control.read())
                elif varying:
                    data.append(data[0] if grid is not None and grid.autonomous else control.read())
        self._number_entries()

        flat = [at for data in self._data for at in data]
        weights = [w for v in self.varying for w in (self._system.weights if v else [1.0])]
        sizes = [len(at.lower) for at in flat]
        self.lower = np.concatenate([at.lower for at in flat])
        self.upper = np.concatenate([at.upper for at in flat])
        self.reference = np.concatenate([at.reference for at in flat])
        self.alpha = np.repeat([at.alpha for at in flat], sizes)
        self.mass = _weighted_blocks([at.mass for at in flat], weights, sizes)
        self._slope = np.concatenate([w * at.slope for w, at in zip(weights, flat, strict=True)])
        self._rests = [
            float(
                np.dot(
                    self._system.weights if varying else 1.0, [a.alpha * a.rest for a in data]
                ).sum()
            )
            for varying, data in zip(self.varying, self._data, strict=True)
        ]

    def _number_entries(self) -> None:
        """Find which entries of x belong to each control, each stage and each component."""
        stages = len(self._system.weights)
        places, components = [], []
        nodes: list[int] = []
        self._starts = [0]
        for control, data in zip(self.each, self._data, strict=True):
            size, count = control.layout.owned_size, int(np.prod(control.u.ufl_shape))
            own = self._starts[-1] + np.arange(len(data) * size).reshape(len(data), size)
            places.append(np.broadcast_to(own, (stages, size)))
            components.append(len(nodes) + np.arange(own.size) % count)
            nodes += [control.layout.global_size // count] * count
            self._starts.append(self._starts[-1] + own.size)
        self._places: Indices = np.hstack(places)
        self.components: Indices = np.concatenate(components)
        self.nodes = np.array(nodes)

    def rows(self, x: Array) -> list[Array]:
        """Return each control's part of x, with a row for each of its stages."""
        parts = np.split(x, self._starts[1:-1])
        return [
            part.reshape(len(data), control.layout.owned_size)
            for part, data, control in zip(parts, self._data, self.each, strict=True)
        ]

    def from_file(self, values: Sequence[Array]) -> Array:
        """Return x, given each control's nodal values with a row for each of its stages."""
        triples = zip(self.each, values, self._data, strict=True)
        return np.concatenate(
            [
                c.from_file(*stage)
                for c, rows, data in triples
                for stage in zip(rows, data, strict=True)
            ]
        )

    def stand_ins(self, x: Array, stages: slice = slice(None)) -> Array:
        """Return the local coefficients of all controls, at all `stages` or some."""
        pairs = zip(self.each, self.rows(x), strict=True)
        return np.concatenate([c.layout.to_local(row) for c, rows in pairs for row in rows[stages]])

    def _own_costs(self, x: Array) -> list[float]:
        """Return this rank's share of each control's own cost."""
        error = x - self.reference
        terms = self.alpha * error * (multiply(self.mass, error) / 2 + self._slope)
        pairs = zip(self.rows(terms), self._rests, strict=True)
        return [rows.sum() + (rest if self.comm.rank == 0 else 0.0) for rows, rest in pairs]

    def own_cost(self, x: Array) -> float:
        """Return the controls' own cost."""
        return float(total(self.comm, sum(self._own_costs(x))))

    def own_gradient(self, x: Array) -> Array:
        """Return the derivative of the own cost by x."""
        return self.alpha * (multiply(self.mass, x - self.reference) + self._slope)

    def state_gradient(self, state: Array, adjoint: Array) -> Array:
        """Return that of `J`, as `derivatives` would, but without any matrix."""
        system, gradient = self._system, np.zeros(len(self.lower))
        for places, weight in zip(self._places, system.visit_stages(state, adjoint), strict=True):
            gradient[places] += weight * self._running.gradient()
        for final in self._final:
            system.visit_end(state)
            gradient[self._places[-1]] += final.gradient()
        return gradient

    def derivatives(self, x: Array, state: Array, adjoint: Array) -> ControlDerivatives:
        """Return the derivatives at a whole state and its adjoint. The controls x must be put."""
        PETSc.garbage_cleanup(self.comm)  # The matrices of earlier points.
        system = self._system
        own_gradient = self.own_gradient(x)
        result = ControlDerivatives(system, self._places, (self.mass, self.alpha), own_gradient)
        gradients = np.empty(self._places.shape)
        for stage, (gradient, matrices) in enumerate(self._running.of_stages(state, adjoint)):
            gradients[stage] = gradient
            result.stages.append(matrices)
        for final in self._final:
            system.visit_end(state)
            gradients[-1] += final.gradient()
            result.final = final.matrices()
        result.gradient += result.gathered(gradients)
        result.smoothing = self._smoothing(result)
        return result

    def _smoothing(self, derivatives: ControlDerivatives) -> PETSc.Mat | None:
        """Return the sum of the stages' `smoothing`, as a matrix for x; `None` for zero."""
        blocks = [each.smoothing for each in derivatives.stages if each.smoothing is not None]
        if self._system.time_grid is None:
            return blocks[0].get() if blocks else None
        terms = []
        if blocks:
            with Scope() as scope:
                matrices = [scope.own(new_reference(block.get())) for block in blocks]
                terms.append(self._on_x(matrices, self._system.weights, self._places))
        if derivatives.final is not None and derivatives.final.smoothing is not None:
            terms.append(self._on_x([derivatives.final.smoothing.get()], [1.0], self._places[-1:]))
        return summed(terms)

    def _on_x(
        self, blocks: Sequence[PETSc.Mat], weights: Iterable[float], places: Indices
    ) -> PETSc.Mat:
        """Return the new matrix that has each weighted block at its row of `places` in x."""
        size, count = len(self.lower), places.size
        columns = first_index(self.comm, size) + places.ravel()
        with Scope() as scope:
            sizes = [places.shape[1]] * len(blocks)
            whole = scope.own(_weighted_blocks(blocks, list(weights), sizes))
            selection = from_rows(np.ones(count, int), columns, np.ones(count), size, self.comm)
            return ptap(whole, scope.own(selection))

    def control_map(self, x: Array, bound: float) -> GivenControls:
        """Return the map that gives these controls, and this error bound, for every adjoint."""
        system, operators = self._system, []
        squares = [rows.sum() for rows in self.rows(x * multiply(self.mass, x))]
        integrals = zip(self._own_costs(x), squares, strict=True)
        for k, (rows, own) in enumerate(zip(self.rows(x), integrals, strict=True)):
            weights = system.weights if self.varying[k] else None
            operators.append(
                GivenControl.of(self.each[k], self._data[k], rows, weights, own, system.size)
            )
        return GivenControls(self.comm, operators, bound=bound)


def _weighted_blocks(
    blocks: Sequence[PETSc.Mat], weights: Sequence[float], sizes: Sequence[int]
) -> PETSc.Mat:
    """Return the new matrix with these weighted diagonal blocks, which have so many owned rows."""
    factors = np.repeat(weights, sizes)
    with Scope() as scope:
        return scaled(scope.own(block_diagonal(blocks, blocks[0])), factors, np.ones(len(factors)))
