"""Check the user's state equation and costs, and restate them on Functions of our own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives

from ..aliases import Expr, FieldData, State
from ..errors import InputError
from ..modeling.constraint import Constraint
from ..modeling.controls import Control, ControlSymbol
from ..modeling.data import block_of, check_data, depends_on_state, on_mesh
from ..modeling.dirichlet import ControlledBoundary
from ..modeling.sensors import Sensors
from ..spatial.bernstein_basis import bernstein_space
from ..spatial.components import real_space
from ..spatial.layout import Layout, as_list
from ..spatial.measures import integration_entities, mesh_of
from ..spatial.patch import check_mesh
from ..spatial.submeshes import common_mesh
from .blocks import INTERIOR, ArgumentPart, added, arguments_of, is_linear, isolated, with_sides
from .degree import degree
from .evolution import Evolution
from .integrals import integral_equation, integral_space
from .rules import with_fixed_rules
from .trace import trace_equation

FormOrExpr = TypeVar("FormOrExpr", bound=ufl.Form | Expr)


@dataclass(frozen=True)
class Cost:
    """A cost in terms of our own states: a sum of integrals and of sensors.

    Attributes:
        name: The argument that it came from, such as "J", for messages.
        form: The sum of the integrals, with fixed rules.
        sensors: Each set of sensors, with the field that it measures.
    """

    name: str
    form: ufl.Form
    sensors: list[tuple[Sensors, Expr]]


class Statement:
    """The user's state equation, checked, and restated on Functions of our own.

    Making one raises an `InputError` unless that equation can be assembled. Where its controls may
    stand is decided in control_use.py.

    Attributes:
        user_states: The user's Functions, which change only after a success.
        states: Our own in their place, and one for each integral that a constraint bounds.
        rates: In time, Functions for the derivatives of the states.
        equations: Forms that add up to the residual, and get their quadrature rules one by one.
        residual: Their sum.
        stated: The sum of those from `F`.
        physical: The sum of those from `F`, `bcs` and `capacity`.
        integrals: The sum of the others, which define the constraints' integrals.
        integral_blocks: For the index of each such constraint, its block of the state.
        bcs: The ordinary boundary conditions.
        controlled_bcs: The others, from `vd.dirichletbc`.
        trace: A local vector that marks the nodes of the Dirichlet controls.
        evolution: In time, the capacity and the initial state.
    """

    def __init__(
        self,
        F: object,
        y: object,
        controls: Sequence[ControlSymbol],
        bcs: object,
        entity_maps: object,
        constraints: Sequence[Constraint],
        in_time: tuple[FieldData, FieldData] | None = None,
    ) -> None:
        """`in_time` has the arguments `capacity` and `initial_state`."""
        self.user_states = _checked_states(y)
        self.entity_maps = _checked_maps(entity_maps)
        self.controls = controls
        self.constraints = constraints

        integrals = [k for k, c in enumerate(constraints) if isinstance(c.quantity, ufl.Form)]
        self.integral_blocks = {k: len(self.user_states) + i for i, k in enumerate(integrals)}
        spaces = [f.function_space for f in self.user_states]
        spaces += [
            integral_space(constraints[k], spaces[0].mesh, self.entity_maps) for k in integrals
        ]
        blocked = isinstance(y, list | tuple)
        self.layout = Layout(spaces, blocked, len(integrals))
        self.states = self.layout.functions("y")
        self.rates = [] if in_time is None else self.layout.functions("rate")

        self.equations = [self._on_our_states(form) for form in self._rows_of(F)]
        self.stated = added(self.equations)
        if in_time is None and not degree(self.stated, self.states):
            raise InputError("`F` does not depend on `y`: pass the Function that stands in `F`.")
        self._add_boundary_conditions(bcs)
        self.evolution: Evolution | None = None
        if in_time is not None:
            capacity, initial_state = in_time
            self.evolution = Evolution(self.user_states, blocked, controls, capacity, initial_state)
            for form in self.evolution.forms(self.rates):
                self.equations.append(self._restated(form, "capacity"))
        self.physical = added(self.equations)

        integral_equations = self._integral_equations()
        self.equations += integral_equations
        self.residual = added(self.equations)
        self.integrals = added(integral_equations)

    def _integral_equations(self) -> list[ufl.Form]:
        """Return the forms that define a further state for each integral of a constraint."""
        equations = []
        for k, block in self.integral_blocks.items():
            constraint = self.constraints[k]
            unknown = self.rates[block] if constraint.when == "total" else self.states[block]
            quantity = self._restated(constraint.quantity, "constraints")
            equations += integral_equation(quantity, unknown, block)
        return equations

    def _add_boundary_conditions(self, bcs: object) -> None:
        """Keep the ordinary conditions in `bcs`, and add an equation for each Dirichlet control."""
        listed = [] if bcs is None else as_list(bcs)
        self.controlled_bcs = [bc for bc in listed if isinstance(bc, ControlledBoundary)]
        self.bcs: list[fem.DirichletBC] = [
            bc for bc in listed if not isinstance(bc, ControlledBoundary)
        ]
        for bc in self.bcs:
            if isinstance(bc, fem.DirichletBC):  # The Assembler refuses any other entry.
                self._check_boundary_value(bc)
        self.trace = self.layout.zeros()
        for bc in self.controlled_bcs:
            check_data(bc.value, "bcs", self.user_states, [*self.user_states, *self.controls])
            form = trace_equation(bc, self.user_states, self.layout.split(self.trace))
            self.equations.append(self._restated(form, "bcs"))

    def _check_boundary_value(self, bc: fem.DirichletBC) -> None:
        """Raise unless the value of a condition is float64, and independent of the state.

        A part of the state may be its own boundary value, which can only mean its present values.
        """
        values = bc.g.x.array if hasattr(bc.g, "x") else bc.g.value
        if values.dtype != np.float64:
            raise InputError(
                f"A value in `bcs` has the type {values.dtype}: use float64, and split a complex "
                "field into its real and imaginary parts."
            )
        if block_of(bc.g, self.user_states) is not None:
            V, W = bc.g.function_space, bc.function_space
            if not (V.contains(W) and W.contains(V)):
                raise depends_on_state("bcs")

    @property
    def stationary(self) -> list[bool]:
        """For each control, whether it has one value for all times."""
        initial = self.evolution.controls if self.evolution else []
        return [u.stationary or any(u is other for other in initial) for u in self.controls]

    def is_linear_quadratic(self, *costs: Cost) -> bool:
        """Return whether the equations are linear and the costs quadratic.

        Without `constraints`, one run of Newton's method then solves the problem.
        """
        linear = degree(self.residual, [*self.states, *self.rates, *self.controls]) <= 1
        quadratic = all(degree(cost.form, [*self.states, *self.controls]) <= 2 for cost in costs)
        return linear and quadratic

    def cost(self, J: object, name: str) -> Cost:
        """Return the cost that the user gave as the argument `name`, checked and restated."""
        forms: list[ufl.Form] = []
        sensors: list[tuple[Sensors, Expr]] = []
        for term in [] if J is None else as_list(J):
            if isinstance(term, Sensors):
                sensors.append((term, self._restated_field(term.field, name)))
            elif isinstance(term, ufl.Form) and not term.arguments():
                forms.append(with_fixed_rules(self._restated(term, name)))
            else:
                raise InputError(
                    f"`{name}` must be a UFL form without test functions, such as (y - z)**2*dx, "
                    "a vd.Sensors, or a list of these."
                )
        return Cost(name, added(forms), sensors)

    def space_of(self, u: ControlSymbol, costs: Sequence[Cost]) -> fem.FunctionSpace:
        """Return the space of a discretized stand-in. Amplitudes must reach all their terms."""
        if isinstance(u, Control):
            return bernstein_space(u.space)
        integrals = added([self.residual, *(cost.form for cost in costs)]).integrals()
        terms = ufl.Form([each for each in integrals if degree(each.integrand(), [u])])
        meshes = [u.msh, *(V.mesh for V in self.layout.spaces)]
        return real_space(common_mesh(terms, meshes, self.entity_maps, "F"), u.ufl_shape)

    def write_state(self, state: State) -> None:
        """Write the state of a solution into the user's Functions."""
        for y, found in zip(self.user_states, as_list(state), strict=True):
            y.x.array[:] = found.x.array

    def _rows_of(self, F: object) -> list[ufl.Form]:
        """Return `F`, checked, as one form for each test function, on the `INTERIOR` rows."""
        rows = []
        for position, form in enumerate(as_list(F)):
            if self.layout.blocked and (form is None or isinstance(form, ufl.ZeroBaseForm)):
                continue
            if not isinstance(form, ufl.Form) or not form.arguments():
                raise InputError(
                    "`F` must be a UFL form with a test function, or a list of them: write "
                    "a(y, v) - L(v) - u*v*dx, not an equation."
                )
            our_tests = {v: self._our_test_function(v, position) for v in arguments_of(form)}
            self._check(form, "F")
            if not is_linear(form):
                raise InputError(
                    "`F` has a term that lacks its test function, or is not linear in it: write "
                    "f*v*dx, not f*dx."
                )
            rows += [isolated(form, {v: ours}) for v, ours in our_tests.items()]
        return rows

    def _our_test_function(self, v: ufl.Argument, position: int) -> ufl.Argument:
        """Return what replaces an argument of the form at this `position` in `F`, or raise."""
        if v.number() > 0:
            raise InputError("`F` contains a TrialFunction: put `y` in its place.")
        spaces = self.layout.spaces[: self.layout.user_blocks]
        block = position if v.part() is None else v.part()
        if block >= len(spaces) or v.ufl_function_space() != spaces[block]:
            raise InputError(
                "`F` must have one test function for each Function in `y`, on its space "
                "and in its order: use ufl.TestFunction(y.function_space)."
            )
        return ArgumentPart(block, INTERIOR).argument(spaces[block])

    def _restated(self, form: ufl.Form, name: str) -> ufl.Form:
        """Return a form of the argument `name`, checked, in terms of our own states."""
        self._check(form, name)
        return self._on_our_states(form)

    def _check(self, form: ufl.Form, name: str) -> None:
        """Raise unless the data and the measures of a form can be assembled."""
        unknowns = [*self.user_states, *self.controls, *form.arguments()]
        for integral in form.integrals():
            host = mesh_of(integral.ufl_domain())
            if not self.entity_maps and not on_mesh(integral.integrand(), host):
                raise InputError(
                    f"`{name}` holds an object on another mesh than its measure: interpolate it "
                    "to that mesh, or pass the `entity_maps` of a submesh."
                )
            tagged = not isinstance(integral.subdomain_id(), str)
            if tagged or integral.integral_type() == "interior_facet":
                integration_entities(integral, name)  # It raises for bad tags, or without ghosts.
            check_data(integral.integrand(), name, self.user_states, unknowns)
        for f in (*form.coefficients(), *form.constants()):
            if getattr(f, "dtype", np.float64) != np.float64:
                raise InputError(f"`{name}` holds {f} of type {f.dtype}: create it with float64.")

    def _on_our_states(self, form: FormOrExpr) -> FormOrExpr:
        """Return `form` with our Functions in place of the user's, and derivatives expanded."""
        ours = dict(zip(self.user_states, self.states, strict=False))
        form = expand_derivatives(ufl.replace(form, ours))
        return with_sides(form, self.states) if isinstance(form, ufl.Form) else form

    def _restated_field(self, field: Expr, name: str) -> Expr:
        """Return the field of some Sensors, checked, in terms of our own states."""
        check_data(field, name, self.user_states, [*self.user_states, *self.controls])
        field = self._on_our_states(field)
        if degree(field, self.states) != 1 or degree(field, self.controls):
            raise InputError(
                "The `field` of Sensors must be linear in `y` and hold no control: pass the "
                "state, a component, or a derivative of it."
            )
        return field


def _checked_maps(entity_maps: object) -> list[mesh.EntityMap]:
    """Return the argument `entity_maps` as a new list, or raise an `InputError`."""
    maps = [] if entity_maps is None else entity_maps
    if not isinstance(maps, list | tuple) or not all(isinstance(m, mesh.EntityMap) for m in maps):
        raise InputError("`entity_maps` must be a list of the maps from create_submesh.")
    return list(maps)


def _checked_states(y: object) -> list[fem.Function]:
    """Return the argument `y` as a list of its blocks, or raise an `InputError`."""
    states: list[fem.Function] = as_list(y)
    whole = all(isinstance(f, fem.Function) and not f.function_space.component() for f in states)
    distinct = whole and all(block_of(f, states) == k for k, f in enumerate(states))
    if not states or not whole or not distinct:
        raise InputError(
            "`y` must be a whole fem.Function, or a list of different ones: pass the state as it "
            "stands in `F`."
        )
    for f in states:
        check_mesh(f.function_space.mesh, "y")
        if f.dtype != np.float64:
            raise InputError(f"`y` has values of type {f.dtype}: create it with float64.")
    return states
