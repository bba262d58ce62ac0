"""Read each constraint as bounds on entries of the state, and give its multipliers to the user."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from ..aliases import Expr
from ..arrays import EPS, UNBOUNDED, Array, Indices
from ..controls.nodal_values import lower_to
from ..errors import InputError
from ..modeling.data import UserField, block_of, numbers
from ..optimize.nodal_bounds import NodalBounds
from ..parallel import anywhere, collectively, largest, total
from ..spatial.components import Component, components
from ..spatial.layout import as_list
from ..spatial.measures import owned_entities, sides_of
from ..spatial.patch import Patch, patches
from .system import System

#: A constraint's multiplier: a number for a form, and a Function of nodal masses for the state.
#: In time with "always", it is an array or a list of these, with an entry for each interval.
Multiplier: TypeAlias = float | fem.Function | Array | list[fem.Function]

# Bounds and boundary values that differ by this share of their size are equal: sin(π) is not zero.
_ROUNDING = 64 * EPS


class _AtStage(NamedTuple):
    """The free entries of one stage that have a bound, with both bounds."""

    entries: Indices
    lower: Array
    upper: Array


class DiscreteConstraint:
    """One of `constraints`. An integral is an entry of the state too: see forms/integrals.py."""

    def __init__(self, number: int, system: System) -> None:
        statement = system.discretization.statement
        self._constraint = statement.constraints[number]
        self._name = f"constraints[{number}]"
        self._assembler = system.assembler
        self._layout = system.layout
        self._time_grid = system.time_grid
        self._states = statement.user_states
        self._is_integral = number in statement.integral_blocks
        if self._is_integral:
            self._block = statement.integral_blocks[number]
        else:
            self._block, self._components = _components_of(self._constraint.quantity, self._states)
        self._msh = self._layout.spaces[self._block].mesh
        if self._is_integral:
            self._volume = self._assembler.compile(1 * ufl.dx(self._msh), "constraints")
        else:
            self._patches = self._patches_of_measure()

    def _patches_of_measure(self) -> list[Patch]:
        """Return the cells or facets on which the state is bounded."""
        msh = self._msh
        measure = ufl.dx if self._constraint.measure is None else self._constraint.measure
        kind = measure.integral_type()
        on_mesh = measure.ufl_domain() in (None, msh.ufl_domain())
        if not on_mesh or not kind.endswith(("cell", "facet")):
            raise InputError(
                "The `measure` of a Constraint must be dx, ds or dS on the state's mesh."
            )
        tag, tags = measure.subdomain_id(), measure.subdomain_data()
        entities = owned_entities(msh, kind, tag, tags, "measure")
        return patches(msh, entities if kind == "cell" else sides_of(msh, entities, 0))

    def read(self) -> NodalBounds:
        """Return the bounds on the state of all times, for the present data."""
        grid, size = self._time_grid, self._layout.owned_size
        # The state holds an integral's mean over the mesh.
        scale = self._volume.scalar() if self._is_integral else 1.0
        if grid is None:
            entries, lower, upper = self._read_stage()
            return NodalBounds(entries[None], np.array([scale]), lower, upper, 0 * entries)
        if self._constraint.when != "always":  # The value at the end combines the last stages.
            grid.set(grid.times[-1])
            entries, lower, upper = self._read_stage()
            last_stages = np.arange(grid.stage_times.size)[-grid.scheme.count :]
            entries_of_stages = size * last_stages[:, None] + entries
            factors = scale * grid.scheme.basis_at_end
            return NodalBounds(entries_of_stages, factors, lower, upper, 0 * entries)
        stages: list[_AtStage] = []
        for _ in grid.visit_stages():
            stages.append(stages[-1] if stages and grid.autonomous else self._read_stage())
        return NodalBounds(
            entries=np.concatenate([k * size + at.entries for k, at in enumerate(stages)])[None],
            factors=np.array([scale]),
            lower=np.concatenate([at.lower for at in stages]),
            upper=np.concatenate([at.upper for at in stages]),
            gap_numbers=np.repeat(np.arange(len(stages)), [len(at.entries) for at in stages]),
        )

    def _read_stage(self) -> _AtStage:
        """Return the bounds of the present time, checked against each other and against `bcs`."""
        comm, free = self._layout.comm, self._assembler.free
        minus_lower, upper = np.minimum(self._signed_bounds(), UNBOUNDED)
        lower = -minus_lower
        if anywhere(comm, (lower - upper > _ROUNDING * np.minimum(abs(lower), abs(upper))).any()):
            raise InputError(f"`lower` is above `upper` in `{self._name}`: swap or widen them.")
        values = self._assembler.boundary_values()
        both = np.concatenate([lower, upper])
        size = largest(comm, both[np.abs(both) < UNBOUNDED])
        outside = np.abs(values - np.clip(values, lower, upper)) > _ROUNDING * size
        if anywhere(comm, (outside & (free == 0)).any()):
            raise InputError(
                f"`{self._name}` cannot be met, since a boundary value in `bcs` lies outside its "
                "bounds: widen them, or keep the boundary out of its `measure`."
            )
        entries = np.flatnonzero((np.minimum(minus_lower, upper) < UNBOUNDED) & (free > 0))
        return _AtStage(entries, np.minimum(lower, upper)[entries], upper[entries])

    def _signed_bounds(self) -> Array:
        """Return -lower and upper at all owned entries, and infinity where there is no bound.

        With that sign, the tighter of two bounds is the smaller one. A node at a jump takes it.
        """
        layout, constraint = self._layout, self._constraint
        local = np.full((2, len(layout.zeros())), np.inf)
        sides = (constraint.lower, "lower", -1), (constraint.upper, "upper", 1)
        for row, (value, name, sign) in zip(local, sides, strict=True):
            block, missing = layout.split(row)[self._block], sign * np.inf
            if self._is_integral:
                block[:] = sign * numbers(value, name, 1, missing)[0]
            else:
                shape, jit = constraint.quantity.ufl_shape, self._assembler.jit
                field = UserField(value, name, self._msh, shape, missing, self._states, jit)
                with collectively(layout.comm):
                    lower_to(block, field, sign, self._components, self._patches)
        if anywhere(layout.comm, not (local > -np.inf).all()):
            raise InputError(f"A bound of `{self._name}` is NaN or infinite: give numbers or None.")
        return -np.array([layout.max_over_ranks(-row) for row in local])

    def gaps(self, at_stages: Array) -> Array:
        """Return the gaps for `NodalBounds.lowered_by`, given the integral's gap at each stage."""
        grid, when = self._time_grid, self._constraint.when
        if grid is None or when == "always":
            return at_stages
        if when == "end":
            return np.array([grid.scheme.basis_at_end @ at_stages[-grid.scheme.count :]])
        return np.array([grid.weights.ravel() @ at_stages])

    def multiplier(self, vector: Array) -> Multiplier:
        """Return the multiplier as the user gets it, given a vector of `NodalBounds.scatter`."""
        layout, grid = self._layout, self._time_grid
        intervals, stages = (1, 1) if grid is None else grid.stage_times.shape
        by_interval = vector.reshape(intervals, stages, layout.owned_size).sum(axis=1)
        for_each_interval = grid is not None and self._constraint.when == "always"
        rows = by_interval if for_each_interval else by_interval[-1:]
        if self._is_integral:
            sums = total(layout.comm, rows.sum(axis=1))
            return sums if for_each_interval else float(sums[0])
        states = [layout.for_user(layout.to_local(row), "multiplier") for row in rows]
        functions = [as_list(state)[self._block] for state in states]
        return functions if for_each_interval else functions[0]


def _components_of(quantity: Expr, states: Sequence[fem.Function]) -> tuple[int, list[Component]]:
    """Return the block of the state, and its scalar components, that `quantity` names."""
    blocks, found = set(), []
    for index in np.ndindex(quantity.ufl_shape):
        entry = quantity[index] if index else quantity
        f, position = entry.ufl_operands if isinstance(entry, ufl.classes.Indexed) else (entry, ())
        block = block_of(f, states)
        if block is not None and all(isinstance(i, ufl.classes.FixedIndex) for i in position):
            flat = np.ravel_multi_index([int(i) for i in position], f.ufl_shape) if position else 0
            blocks.add(block)
            found.append(components(f.function_space)[flat])
    nodal = [c for c in found if c is not None and c.element.interpolation_is_identity]
    if len(nodal) < np.prod(quantity.ufl_shape) or len(blocks) != 1:
        raise InputError(
            "The `quantity` of a Constraint must be the state or components of it, such as y[0], "
            "in a nodal Lagrange or DG basis: move constants into the bounds, and bound anything "
            "else through a form or a further state."
        )
    return blocks.pop(), nodal
