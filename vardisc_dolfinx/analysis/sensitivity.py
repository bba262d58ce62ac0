"""The derivative of the optimal objective by data θ, from the envelope theorem.

At the optimum, the Lagrangian L = J - F(y, u; p) is stationary in all else. So the derivative is
∂L/∂θ there, which is one assembly. The integrals of constraints are rows of F, and their
multipliers entries of p. A boundary value moves entries of y, and L_y is J_y - F_yᵀp there.
"""

import math
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals

from ..arrays import Array
from ..errors import InputError
from ..forms.assembly import Assembler
from ..forms.blocks import added, derivative, substituted, with_sides
from ..forms.compiled import CompiledForm
from ..formulation.base import SAME_DATA, UNSEEN
from ..linalg.mass import solve_mass
from ..linalg.scope import Scope
from ..models.system import System
from ..parallel import anywhere, dot, largest, total
from ..results.solution import BaseSolution
from ..spatial.components import real_space
from ..spatial.layout import Layout, new_function
from ..spatial.measures import mesh_of
from .data_use import check_differentiable, check_no_view, is_same


class _Partial:
    """∂L/∂θ for the change θ + δ, where δ is a Function of some space.

    Attributes:
        layout: That of the space.
    """

    def __init__(
        self,
        system: System,
        space: fem.FunctionSpace,
        lagrangians: Sequence[ufl.Form],
        symbols: Sequence[fem.Constant | fem.Function],
    ) -> None:
        """The `lagrangians` are the running and the final part of L. The `symbols` stand for θ."""
        self._system = system
        self.layout = Layout([space])
        maps = system.assembler.entity_maps
        self._assembler = Assembler(self.layout, entity_maps=maps, jit=system.assembler.jit)
        change = new_function(space)
        self._forms: list[CompiledForm] = []
        for lagrangian in lagrangians:
            moved = substituted(lagrangian, {symbol: symbol + change for symbol in symbols})
            moved = with_sides(moved, [change])
            form = substituted(derivative(moved, [change]), {change: None})
            self._forms.append(self._assembler.compile(form, "data"))

    def vector(self, state: Array, adjoint: Array) -> Array:
        """Return the derivative by each owned coefficient of δ."""
        (running, *final), vector = self._forms, np.zeros(self.layout.owned_size)
        for weight in self._system.visit_stages(state, adjoint):
            vector += weight * running.vector()
        for form in final:
            self._system.visit_end(state)
            vector += form.vector()
        return vector

    def l2_gradient(self, vector: Array) -> fem.Function:
        """Return the Function whose integral with δ over the mesh is that derivative."""
        with Scope() as scope:
            (row,) = solve_mass(scope.own(self._assembler.new_mass()), vector[None])
        return self.layout.for_user(self.layout.to_local(row), "sensitivity")


class Sensitivity:
    """The compiled derivative by one Constant or Function."""

    def __init__(self, system: System, data: fem.Constant | fem.Function) -> None:
        self.system = system
        self._data = data
        statement, equation = system.discretization.statement, system.equation
        running, *final = (objective.form for objective in system.objectives)
        lagrangians = [added([running, equation.at_adjoint(-equation.residual)]), *final]
        copies = statement.evolution.copies if statement.evolution else {}
        check_no_view(list(copies), data)
        symbols = [data, *(copy for original, copy in copies.items() if original is data)]
        whole = added(lagrangians)
        for symbol in symbols:
            check_differentiable(whole, symbol)
        self._in_bcs = any(is_same(bc.g, data) for bc in statement.bcs)
        domains = dict.fromkeys(each.ufl_domain() for each in _holding(whole, symbols).integrals())
        if not domains and not self._in_bcs:
            raise InputError(
                "`data` does not stand in `F`, `J` or `bcs`: pass the very Constant or Function "
                "that the forms hold, and not a copy or its value."
            )
        parts = [_holding(form, symbols) for form in lagrangians]
        if isinstance(data, fem.Function):
            self._partials = [_Partial(system, data.function_space, parts, symbols)]
            return
        # A Constant lives on no mesh, so each mesh of an integral gets a δ of its own.
        self._partials = [
            _Partial(system, real_space(msh, data.ufl_shape), [_on(msh, f) for f in parts], symbols)
            for msh in map(mesh_of, domains)
        ]

    def at(self, solution: BaseSolution) -> float | Array | fem.Function:
        """Return the derivative at a solution of this problem. Raise unless it is for this data."""
        system, data, record = self.system, self._data, solution._record
        system.read_data()
        _put_controls(system, solution)
        state, adjoint = record.state, record.adjoint[: system.size]
        _check_present(system, solution)
        if isinstance(data, fem.Function):
            (partial,) = self._partials
            return partial.l2_gradient(partial.vector(state, adjoint))
        own = np.zeros(math.prod(data.ufl_shape))
        for partial in self._partials:  # One rank owns all entries.
            own[: partial.layout.owned_size] += partial.vector(state, adjoint)
        if self._in_bcs:
            own += self._through_boundary_values(state, adjoint)
        result = total(system.comm, own)
        return result.reshape(data.ufl_shape) if data.ufl_shape else float(result[0])

    def _through_boundary_values(self, state: Array, adjoint: Array) -> Array:
        """Return this rank's share of the derivative by each entry of a Constant in `bcs`."""
        system, constant = self.system, self._data
        arrays = system.equation.control_arrays  # Visiting a stage has put its controls there.
        _, reactions = system.whole_residuals(state, adjoint, lambda _: np.concatenate(arrays))
        of_all_times = reactions.reshape(len(system.weights), system.layout.owned_size).sum(axis=0)
        given, size = constant.value.copy(), constant.value.size
        products = []
        try:  # The boundary values are affine in the Constant.
            constant.value = 0 * given
            others = system.assembler.boundary_values()
            for unit in np.eye(size):
                constant.value = unit.reshape(given.shape)
                products.append(of_all_times @ (system.assembler.boundary_values() - others))
        finally:
            constant.value = given
        return np.array(products)


def check_solution(system: System, solution: object) -> BaseSolution:
    """Return the argument `solution`, or raise unless it is an optimum that this problem gave."""
    if not isinstance(solution, BaseSolution) or solution._record.layout is not system.layout:
        raise InputError(
            "`solution` is not one of this problem: pass what its solve, path or load gave."
        )
    if not solution.converged:
        raise InputError("`solution` has not converged, so it is no optimum: solve on from it.")
    return solution


def _put_controls(system: System, solution: BaseSolution) -> None:
    """Give the forms the controls of a solution, if it has the present times and spaces."""
    record, grid = solution._record, system.time_grid
    operators, stationary = (
        solution._control_map.operators,
        system.discretization.statement.stationary,
    )
    triples = zip(operators, system.equation.control_arrays, stationary, strict=True)
    misfits = [u.size != x.size * (1 if once else len(system.weights)) for u, x, once in triples]
    same_times = grid is None or grid.stage_times.tolist() == record.problem.times
    if anywhere(system.comm, any(misfits) or not same_times):
        raise _outdated()
    system.put_controls(np.concatenate([u.coefficients(record.adjoint) for u in operators]))


def _check_present(system: System, solution: BaseSolution) -> None:
    """Raise unless a solution's state still solves `F`, and still has its cost."""
    state, adjoint = solution._record.state, solution._record.adjoint[: system.size]
    negligible = SAME_DATA * (abs(solution.state_cost) + solution.control_cost)
    if abs(system.cost(state) - solution.state_cost) > negligible:
        raise _outdated()
    residual = abs(system.state_residual(state))
    if dot(system.comm, residual, abs(adjoint)) <= negligible:
        return
    # The objective may be smaller than the rounding of the equation, which takes a matrix to know.
    system.assemble_operator(state)
    terms = system.operator.term_sizes(abs(state), abs(adjoint)).state_equation
    if largest(system.comm, residual / np.maximum(terms, 1e-300)) > UNSEEN:
        raise _outdated()


def _outdated() -> InputError:
    return InputError(
        "`solution` is for other data than the problem has now: restore that, or solve again."
    )


def _on(msh: mesh.Mesh, form: ufl.Form) -> ufl.Form:
    """Return the integrals of a form over one mesh."""
    return ufl.Form([each for each in form.integrals() if each.ufl_domain() == msh.ufl_domain()])


def _holding(form: ufl.Form, symbols: Sequence[fem.Constant | fem.Function]) -> ufl.Form:
    """Return the integrals of a form that hold one of the symbols."""

    def holds(integral: ufl.Integral) -> bool:
        leaves = traverse_unique_terminals(integral.integrand())
        return any(leaf is symbol for leaf in leaves for symbol in symbols)

    return ufl.Form(list(filter(holds, form.integrals())))
