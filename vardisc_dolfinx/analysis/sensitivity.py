"""The derivative of the optimal objective by data θ, from the envelope theorem.

At the optimum, the Lagrangian L = J - F(y, u; p) is stationary in all else. So the derivative is
∂L/∂θ there, which is one assembly. The integrals of constraints are rows of F, and their
multipliers entries of p. Those also weigh the gaps of the integrals. A boundary value moves entries
of y, and L_y is J_y - F_yᵀp there.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import EntityMaps
from ..arrays import Array
from ..errors import InputError
from ..forms.assembly import Assembler
from ..forms.blocks import added, derivative, substituted, with_sides
from ..forms.compiled import CompiledForm
from ..forms.integrals import tested
from ..forms.jumps import has_jump, jump_error
from ..formulation.base import SAME_DATA, UNSEEN, AnyFormulation, DataChanged
from ..linalg.mass import solve_mass
from ..linalg.scope import Scope
from ..loading.read import same_controls
from ..models.system import System
from ..parallel import dot, largest, total
from ..results.solution import BaseSolution
from ..spatial.components import real_space
from ..spatial.layout import Layout, new_function
from ..spatial.measures import mesh_of
from .data_use import check_no_view, is_same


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
        maps: EntityMaps,
    ) -> None:
        """The `lagrangians` are the running and the final part of L. The `symbols` stand for θ."""
        self._system = system
        self.layout = Layout([space])
        self._assembler = Assembler(self.layout, entity_maps=maps, jit=system.assembler.jit)
        change = new_function(space)
        self._forms: list[CompiledForm] = []
        for lagrangian in lagrangians:
            moved = substituted(lagrangian, {symbol: symbol + change for symbol in symbols})
            moved = with_sides(moved, [change])
            form = substituted(derivative(moved, [change]), {change: None})
            self._forms.append(self._assembler.compile(form, "data"))

    def vector(self, stages: Iterable[float], state: Array) -> Array:
        """Return the derivative by each owned coefficient of δ, given a visit of all `stages`."""
        (running, *final), vector = self._forms, np.zeros(self.layout.owned_size)
        for weight in stages:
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
        self._gaps = system.discretization.open_gaps()
        rows = [-equation.residual]
        for (number, _), gap in self._gaps.items():
            block = statement.integral_blocks[number]
            rows.append(tested(gap.form, system.layout.spaces[block], block))
        lagrangians = [added([running, equation.at_adjoint(added(rows))]), *final]
        maps = [
            *system.assembler.entity_maps,
            *(m for g in self._gaps.values() for m in g.entity_maps),
        ]
        copies = statement.evolution.copies if statement.evolution else {}
        check_no_view(list(copies), data)
        symbols = [data, *(copy for original, copy in copies.items() if original is data)]
        whole = added(lagrangians)
        for symbol in symbols:
            check_no_view(whole.coefficients(), symbol)
        if has_jump(whole, symbols, system.assembler.jit):
            raise jump_error("`data`", "a form")
        self._in_bcs = any(is_same(bc.g, data) for bc in statement.bcs)
        domains = dict.fromkeys(each.ufl_domain() for each in _holding(whole, symbols).integrals())
        if not domains and not self._in_bcs:
            raise InputError(
                "`data` does not stand in `F`, `J` or `bcs`: pass the very Constant or Function "
                "that the forms hold, and not a copy or its value."
            )
        parts = [_holding(form, symbols) for form in lagrangians]
        if isinstance(data, fem.Function):
            self._partials = [_Partial(system, data.function_space, parts, symbols, maps)]
            return
        # A Constant lives on no mesh, so each mesh of an integral gets a δ of its own.
        self._partials = [
            _Partial(
                system, real_space(msh, data.ufl_shape), [_on(msh, f) for f in parts], symbols, maps
            )
            for msh in map(mesh_of, domains)
        ]

    def at(self, solution: BaseSolution) -> float | Array | fem.Function:
        """Return the derivative at a solution that `check_present` has returned."""
        system, data, record = self.system, self._data, solution._record
        system.read_data()
        _put_controls(system, solution)
        state, adjoint = record.state, record.adjoint[: system.size]
        vectors = [partial.vector(self._visit(solution), state) for partial in self._partials]
        if isinstance(data, fem.Function):
            return self._partials[0].l2_gradient(vectors[0])
        own = np.zeros(math.prod(data.ufl_shape))
        for vector in vectors:  # One rank owns all entries.
            own[: len(vector)] += vector
        if self._in_bcs:
            own += self._through_boundary_values(state, adjoint)
        result = total(system.comm, own)
        return result.reshape(data.ufl_shape) if data.ufl_shape else float(result[0])

    def _visit(self, solution: BaseSolution) -> Iterator[float]:
        """Set the forms and the gaps to each stage of a solution in turn, and yield its weight."""
        system, record = self.system, solution._record
        stationary = system.discretization.statement.stationary
        gaps = [gap.visit(solution._fields(k), stationary[k]) for (_, k), gap in self._gaps.items()]
        for weight in system.visit_stages(record.state, record.adjoint[: system.size]):
            for each in gaps:
                next(each)
            yield weight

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


def check_solution(layout: Layout, solution: object) -> BaseSolution:
    """Return the argument `solution`, or raise unless it is an optimum that this problem gave."""
    if not isinstance(solution, BaseSolution) or solution._record.layout is not layout:
        raise InputError(
            "`solution` is not one of this problem: pass what its solve, path or load gave."
        )
    if not solution.converged:
        raise InputError("`solution` has not converged, so it is no optimum: solve on from it.")
    return solution


def check_present(formulation: AnyFormulation, solution: BaseSolution) -> BaseSolution:
    """Return a solution as the present data gives it. Raise unless that is the same solution."""
    system, record = formulation.system, solution._record
    if formulation.description() != record.problem:
        raise _outdated("it has other times, or another kind of control")
    present: BaseSolution = formulation.restored(record, solution.history)
    try:
        formulation.check_record(record)
    except DataChanged as change:
        raise _outdated(str(change)) from None
    same_sets = True
    if system.discretization.discretized:  # Other bounds leave such controls as they are.
        then, now = (each._control_map.at(record.adjoint) for each in (solution, present))
        same_sets = np.allclose(then.set_sizes, now.set_sizes, SAME_DATA, 0.0)
    if not (same_controls(solution, present) and same_sets):
        raise _outdated("a control's bounds, costs or action have changed")
    negligible = SAME_DATA * (abs(solution.state_cost) + solution.control_cost)
    if abs(present.state_cost - solution.state_cost) > negligible:
        raise _outdated("`J` has changed")
    _put_controls(system, present)
    if not _solves_F(system, record.state, record.adjoint[: system.size], negligible):
        raise _outdated("its state does not solve `F`")
    if (unmet := formulation.feasibility(solution, record.state).unmet) is not None:
        raise _outdated(f"`constraints[{unmet}]` has changed")
    return present


def _put_controls(system: System, solution: BaseSolution) -> None:
    operators, adjoint = solution._control_map.operators, solution._record.adjoint
    system.put_controls(np.concatenate([u.coefficients(adjoint) for u in operators]))


def _solves_F(system: System, state: Array, adjoint: Array, negligible: float) -> bool:
    """Return whether the residual is rounding, or its effect on the objective is `negligible`."""
    residual = abs(system.state_residual(state))
    if dot(system.comm, residual, abs(adjoint)) <= negligible:
        return True
    # The objective may be smaller than the rounding of the equation, which takes a matrix to know.
    system.assemble_operator(state)
    terms = system.operator.term_sizes(abs(state), abs(adjoint)).state_equation
    return largest(system.comm, residual / np.maximum(terms, 1e-300)) <= UNSEEN


def _outdated(why: str) -> InputError:
    return InputError(
        f"`solution` is for other data than the problem has now, since {why}: restore that, or "
        "solve again."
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
