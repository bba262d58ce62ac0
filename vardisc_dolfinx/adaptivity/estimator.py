"""Estimate ‖u - ū‖ by one Newton step of the problem with richer elements.

The step δp solves (I + H D) δp = Sᵀ(r_p + M S r_y), where r_y and r_p are the residuals of the
solution in the richer space. So it carries the problem's own sensitivity. If the step moves the
active sets far, it overshoots, and Newton's method goes on in the richer space.

Its energy is δpᵀD δp = wᵀr_p + zᵀr_y, with w = S D (I + H D)⁻¹δp and z = SᵀM w. The residuals
vanish on the user's space, so only the parts of w and z beyond that space count. These products
are local, and show where the error comes from.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..controls.combined import ControlMap
from ..controls.field import FieldOperator
from ..errors import ConvergenceError, StepLimit
from ..forms.assembly import Assembler
from ..forms.blocks import INTERIOR, TRACE
from ..formulation.solutions import Steady, stated
from ..linalg.options import Options
from ..modeling.user_forms import UserForms
from ..models.relinearized import Relinearized
from ..optimize.cross_term import CrossTerm, padded
from ..optimize.dense_step import Responses
from ..optimize.iterate import Direction, Iterate
from ..optimize.methods import METHODS
from ..optimize.model import Model
from ..optimize.newton_cg import Tolerance, newton_direction
from ..optimize.precondition.choice import PreconditionerChoice
from ..optimize.stopping import INNER_STEPS, Settings
from ..parallel import total
from ..quadrature.cuts import Accuracy
from ..results.distance import squared_changes
from ..results.estimate import Estimate
from ..results.projection import Projection
from ..results.solution import Solution
from ..spatial.layout import Layout, as_list, leaves, new_function
from .enrich import enriched, interpolate

# The relative accuracies of the step, and of the weights, which only share the error out.
_STEP, _WEIGHTS = 0.05, 0.3
# One step is enough if the control moves at most this many times as far as its linearization.
_LINEAR = 1.3


def estimate(
    forms: UserForms, assembler: Assembler, solution: Solution, options: Options
) -> Estimate:
    """The estimate for a solution of the problem that has these forms and this assembler."""
    layout = assembler.layout
    cells = new_function(fem.functionspace(layout.spaces[0].mesh, ("DG", 0)), "indicators")
    fixed = layout.split(layout.to_local(1 - assembler.free))
    horizon = stated(enriched(forms, as_list(solution.state), fixed), options)
    spaces = _Spaces(assembler, horizon.model.assembler)
    try:
        start = _expanded(horizon, spaces.raised(solution.adjoint))
        settings = Settings(None, INNER_STEPS, options, far=False)
        direction, weights = _step_and_weights(start, settings)
        error, data = _distance(start, direction.adjoint, solution.controls, cells)
        predicted = start.controls.in_control_norm(direction.energy)
        if start.model.convex and error > _LINEAR * np.hypot(predicted, _root(cells, data)):
            settings = replace(settings, enough=_STEP * predicted)
            step = METHODS["newton"](start, settings, lambda _: None).adjoint - start.adjoint
            error, data = _distance(start, step, solution.controls, cells)
        model, size = start.model, spaces.rich.layout.owned_size
        adjoint_residual = model.adjoint_residual(start.adjoint, start.state)[:size]
        state_residual = model.state_residual(start.state, start.controls.load)[:size]
        products = np.abs(adjoint_residual * spaces.beyond(weights[0][:size]))
        products += np.abs(state_residual * spaces.beyond(weights[1][:size], adjoint=True))
    except StepLimit:
        raise ConvergenceError(
            f"The problem with richer elements was not solved in {INNER_STEPS} Newton steps, so "
            "there is no estimate: refine the mesh first."
        ) from None
    finally:
        horizon.model.destroy()
    sources = _on_cells(spaces.rich.layout, products, cells)
    sources = sources * start.controls.in_control_norm(1.0) ** 2 + data
    cells.x.array[:] = error * np.sqrt(sources) / (_root(cells, sources) or 1.0)
    cells.x.scatter_forward()
    return Estimate(error, cells)


def _root(cells: fem.Function, squares: Array) -> float:
    """The root of the sum of these squares, of which each cell has one."""
    owned = squares[: cells.x.index_map.size_local]
    return float(np.sqrt(total(cells.function_space.mesh.comm, owned.sum())))


class _Spaces:
    """The user's spaces and the richer ones."""

    def __init__(self, own: Assembler, rich: Assembler) -> None:
        self.own, self.rich = own, rich

    @staticmethod
    def _moved(x: Array, source: Layout, target: Layout) -> Array:
        sources, targets = source.functions("source"), target.functions("target")
        source.put(x, sources)
        for pair in zip(sources, targets, strict=True):
            interpolate(*pair)
        return target.joined([f.x.array for f in targets])

    def _adjoint(self, x: Array, source: Assembler, target: Assembler) -> Array:
        """Under a Dirichlet control, the entries on the boundary are a function of their own."""
        rows = (INTERIOR,) if source.trace is None else (INTERIOR, TRACE)
        moved = (self._moved(source.on_rows(x, k), source.layout, target.layout) for k in rows)
        return target.free * sum(map(target.on_rows, moved, rows))

    def raised(self, adjoint: Any) -> Array:
        """The user's adjoint in the richer space."""
        own = self.own.layout.joined([f.x.array for f in as_list(adjoint)])
        return self._adjoint(own, self.own, self.rich)

    def beyond(self, x: Array, adjoint: bool = False) -> Array:
        """A richer state or adjoint minus its interpolant in the user's space."""
        if adjoint:
            return x - self._adjoint(self._adjoint(x, self.rich, self.own), self.own, self.rich)
        rich, own = self.rich.layout, self.own.layout
        return self.rich.free * (x - self._moved(self._moved(x, rich, own), own, rich))


def _expanded(horizon: Steady, adjoint: Array) -> Iterate:
    """The iterate of the quadratic model at the state in `y` and this adjoint."""
    base = horizon.model
    state = base.layout.joined([y.x.array for y in horizon.discretization.statement.given])
    model: Model = base
    base.update(state)
    base.equation.put(state, adjoint)
    controls = horizon.read().with_accuracy(Accuracy.ROUGH)
    if isinstance(base, Relinearized):
        whole = padded(adjoint) if base.bilinear else adjoint
        base.move(base.zeros(), controls.at(whole).coefficients())
        base.update_hessian(adjoint)
        model = CrossTerm(base, base.cross_load(), 1.0) if base.bilinear else base
        adjoint = whole
    return Iterate.of_adjoint(model, controls, adjoint)


def _step_and_weights(start: Iterate, settings: Settings) -> tuple[Direction, tuple[Array, Array]]:
    """The step, and the weights w and z."""
    model, derivative = start.model, start.controls.derivative()
    responses, prefix = Responses(model), settings.options.prefix + "inactive_"

    def solved(iterate: Iterate, accuracy: float, ladder: PreconditionerChoice) -> Direction:
        if responses.serve(derivative):
            return responses.direction(iterate, derivative)
        return newton_direction(iterate, derivative, Tolerance(accuracy, 0.0), ladder, prefix)

    try:
        with closing(PreconditionerChoice(model, settings)) as ladder:
            direction = solved(start, _STEP, ladder)
            step = direction.adjoint
            dual = solved(start.with_residual(Direction(model.zeros(), step)), _WEIGHTS, ladder)
    finally:
        derivative.destroy()
    # For the residual δp, a direction has the state -w and the adjoint δp - z.
    return direction, (-dual.state, step - dual.adjoint)


def _distance(
    start: Iterate, step: Array, controls: Sequence[Any], cells: fem.Function
) -> tuple[float, Array]:
    """‖u(p + δp) - u‖, and each cell's square of what comes from finer bounds and references."""
    rich, square, p = start.control_map, 0.0, start.adjoint
    assert isinstance(rich, ControlMap)
    msh, sources = cells.function_space.mesh, np.zeros(len(cells.x.array))
    for operator, own in zip(rich.operators, controls, strict=True):
        if not isinstance(own, Projection):
            change = operator.load(p + step).coefficients() - own
            square += change @ change * (rich.comm.rank == 0)
            continue
        assert isinstance(operator, FieldOperator)
        parts = operator.clipped(p), operator.clipped(p + step), own._field.clipped(own._adjoint)
        for (part, before), (_, after), (_, old) in zip(*parts, strict=True):
            changes = squared_changes(old, before, after)
            square += changes[1].sum()
            if part.patch.msh is msh:
                np.add.at(
                    sources, cells.function_space.dofmap.list[part.patch.cells, 0], changes[0]
                )
    return float(np.sqrt(total(rich.comm, square))), sources


def _on_cells(layout: Layout, values: Array, cells: fem.Function) -> Array:
    """Share each entry of a vector among its cells; as coefficients of the DG0 Function `cells`."""
    msh, result = cells.function_space.mesh, np.zeros(len(cells.x.array))
    owned = msh.topology.index_map(msh.topology.dim).size_local
    blocks = [(k, W) for k, V in enumerate(layout.spaces) if V.mesh is msh for W in leaves(V)]
    counts = layout.zeros()
    for k, W in blocks:
        np.add.at(layout.split(counts)[k], W.dofmap.list[:owned], 1.0)
    shares = layout.split(layout.to_local(values / np.maximum(layout.to_owned(counts), 1)))
    for k, W in blocks:
        result[cells.function_space.dofmap.list[:owned, 0]] += shares[k][W.dofmap.list[:owned]].sum(
            axis=1
        )
    return result
