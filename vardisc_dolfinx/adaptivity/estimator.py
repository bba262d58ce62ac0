"""Estimate ‖u - ū‖ by one Newton step of the problem with richer elements.

The step δp solves (I + H D) δp = Sᵀ(r_p + M S r_y), where r_y and r_p are the residuals of the
solution in the richer space. So it carries the problem's own sensitivity. If the step moves the
active sets far, it overshoots, and Newton's method goes on in the richer space.

Its energy is δpᵀD δp = wᵀr_p + zᵀr_y, with w = S D (I + H D)⁻¹δp and z = SᵀM w. The residuals
vanish on the user's space, so only the parts of w and z beyond that space count. These products
are local, and show where the error comes from.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..controls.action import MAX_DEGREE
from ..controls.moment_space import cellwise_function
from ..errors import ConvergenceError, InputError, StepLimit
from ..forms.assembly import Assembler
from ..forms.statement import Statement
from ..linalg.options import Options
from ..linalg.scope import Scope
from ..modeling.user_forms import UserForms
from ..models.discretization import Discretization
from ..models.quadratic import LinearQuadratic
from ..models.relinearized import Relinearized
from ..models.stationary import StationarySystem
from ..optimize.cross_term import padded, with_cross_term
from ..optimize.iterate import Direction, Iterate
from ..optimize.methods import METHODS
from ..optimize.newton_cg import Tolerance
from ..optimize.newton_step import StepSolver
from ..optimize.settings import INNER_STEPS, Settings
from ..parallel import total
from ..results.controls import ControlResult
from ..results.distance import squared_changes
from ..results.estimate import Estimate
from ..results.solution import Solution
from ..spatial.layout import Layout, as_list, leaves
from .enrich import enriched, richer_element
from .spaces import SpacePair

# The relative accuracies of the step, and of the weights, which only share the error out.
_OF_STEP, _OF_WEIGHTS = 0.05, 0.3
# One step is enough if the control moves at most this many times as far as its linearization.
_NEARLY_LINEAR = 1.3


def check_elements(discretization: Discretization) -> None:
    """Raise unless the state's elements have richer ones, on which the controls can be cut."""
    for y in discretization.statement.user_states:
        element, cell = richer_element(y.ufl_element()), y.function_space.mesh.topology.cell_name()
        if discretization.fields and element.embedded_superdegree > MAX_DEGREE[cell]:
            raise InputError(
                f"There is no estimate for `y`, since a {cell} is not cut above degree "
                f"{MAX_DEGREE[cell]}: use one degree less."
            )


def estimate(
    forms: UserForms, assembler: Assembler, solution: Solution, options: Options
) -> Estimate:
    """Return the estimate for a solution of the problem that has these forms and this assembler."""
    layout = assembler.layout
    cells = cellwise_function(layout.spaces[0].mesh, "indicators")
    fixed = layout.split(layout.to_local(1 - assembler.free))
    rich = enriched(forms, as_list(solution.state), fixed)
    statement = Statement(rich.F, rich.y, rich.controls, rich.bcs, rich.entity_maps, ())
    cost = statement.cost(rich.J, "J")
    system = StationarySystem(Discretization(statement, [cost], rich.jit), cost, options)
    spaces = SpacePair(assembler, system.assembler)
    with Scope(system):
        adjoint = spaces.raised_adjoint(solution.adjoint)
        start = _iterate_at(system, adjoint, statement.is_linear_quadratic(cost))
        settings = Settings(None, INNER_STEPS, options, far_start=False)
        direction, w, z = _step_and_weights(start, settings)
        error, of_data = _error(start, direction, solution.controls, cells, settings)
        model, size = start.model, system.size
        adjoint_residual = model.adjoint_residual(start.adjoint, start.state)[:size]
        state_residual = model.state_residual(start.state, start.controls.load)[:size]
    products = np.abs(adjoint_residual * spaces.state_surplus(w[:size]))
    products += np.abs(state_residual * spaces.adjoint_surplus(z[:size]))
    squares = _on_cells(system.layout, products, cells) * start.control_map.norm_bound(1.0) ** 2
    squares += of_data
    cells.x.array[:] = error * np.sqrt(squares) / (_root_of_sum(cells, squares) or 1.0)
    cells.x.scatter_forward()
    return Estimate(error, cells)


def _iterate_at(system: StationarySystem, adjoint: Array, linear_quadratic: bool) -> Iterate:
    """Return the iterate of the model at this adjoint, and at the state in the richer `y`."""
    model = LinearQuadratic(system)
    if linear_quadratic:
        model.update(system.default_guess())
        return Iterate.of_adjoint(model, model.read_controls().with_rough_rule(), adjoint)
    problem = Relinearized(model)
    model.set_point(system.default_guess(), adjoint)
    control_map = model.read_controls().with_rough_rule()
    defining = padded(adjoint) if problem.bilinear else adjoint
    problem.move(model.zeros(), control_map.at(defining).coefficients())
    problem.update_hessian(adjoint)
    return Iterate.of_adjoint(with_cross_term(model, problem.cross_load()), control_map, defining)


def _step_and_weights(start: Iterate, settings: Settings) -> tuple[Direction, Array, Array]:
    """Return the Newton step, and the weights w and z."""
    with Scope() as scope:
        derivative = scope.own(start.controls.derivative())
        solver = scope.own(StepSolver(start.model, start.control_map, settings))
        direction = solver.direction(start, derivative, Tolerance(_OF_STEP, 0.0))
        # For the residual δp, a direction has the state -w and the adjoint δp - z.
        step = direction.adjoint
        dual_start = start.with_residual(Direction(start.model.zeros(), step))
        dual = solver.direction(dual_start, derivative, Tolerance(_OF_WEIGHTS, 0.0))
    return direction, -dual.state, step - dual.adjoint


def _error(
    start: Iterate,
    direction: Direction,
    controls: Sequence[ControlResult],
    cells: fem.Function,
    settings: Settings,
) -> tuple[float, Array]:
    """Return the `_distance` after the step; or at the richer optimum, if the step overshoots."""
    error, of_data = _distance(start, direction.adjoint, controls, cells)
    predicted = start.control_map.norm_bound(direction.energy)
    overshoots = error > _NEARLY_LINEAR * np.hypot(predicted, _root_of_sum(cells, of_data))
    if not (overshoots and start.model.convex):
        return error, of_data
    settings = replace(settings, absolute_tol=_OF_STEP * predicted)
    try:
        optimum = METHODS["newton"](lambda: start, settings, lambda _: None)
    except StepLimit:
        raise ConvergenceError(
            f"The problem with richer elements was not solved in {INNER_STEPS} Newton steps, so "
            "there is no estimate: refine the mesh first."
        ) from None
    return _distance(start, optimum.adjoint - start.adjoint, controls, cells)


def _distance(
    start: Iterate, step: Array, controls: Sequence[ControlResult], cells: fem.Function
) -> tuple[float, Array]:
    """Return ‖u(p + δp) - u‖ for the user's `controls` u, and each cell's ‖u(p) - u‖².

    The latter comes from resolving the bounds and the reference more finely.
    """
    comm, V = start.model.comm, cells.function_space
    square, of_data = 0.0, np.zeros(len(cells.x.array))
    for operator, own in zip(start.control_map.operators, controls, strict=True):
        if isinstance(own, np.ndarray):
            change = operator.load(start.adjoint + step).coefficients() - own
            square += float(change @ change) if comm.rank == 0 else 0.0
            continue
        field, p = next(operator.field_values(start.adjoint))
        parts = field.clipped(p), field.clipped(p + step), own._field.clipped(own._adjoint)
        for (part, before), (_, after), (_, old) in zip(*parts, strict=True):
            before_step, after_step = squared_changes(old, before, after)
            square += after_step.sum()
            if part.patch.msh is V.mesh:
                np.add.at(of_data, V.dofmap.list[part.patch.cells, 0], before_step)
    return float(np.sqrt(total(comm, square))), of_data


def _root_of_sum(cells: fem.Function, squares: Array) -> float:
    """Return the root of the sum of these squares, which are coefficients of a DG0 Function."""
    owned = squares[: cells.x.index_map.size_local]
    return float(np.sqrt(total(cells.function_space.mesh.comm, owned.sum())))


def _on_cells(layout: Layout, values: Array, cells: fem.Function) -> Array:
    """Share each entry of a vector among its cells. Return the sums, as coefficients of `cells`."""
    msh = cells.function_space.mesh
    owned = msh.topology.index_map(msh.topology.dim).size_local
    dofmaps = [
        (block, W.dofmap.list[:owned])
        for block, V in enumerate(layout.spaces)
        if V.mesh is msh
        for W in leaves(V)
    ]
    counts = layout.zeros()
    for block, dofmap in dofmaps:
        np.add.at(layout.split(counts)[block], dofmap, 1.0)
    shares = layout.split(layout.to_local(values / np.maximum(layout.to_owned(counts), 1)))
    sums, entries = np.zeros(len(cells.x.array)), cells.function_space.dofmap.list[:owned, 0]
    for block, dofmap in dofmaps:
        sums[entries] += shares[block][dofmap].sum(axis=1)
    return sums
