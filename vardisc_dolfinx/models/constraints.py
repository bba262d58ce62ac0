"""Each constraint as bounds on entries of the state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import EPS, Array, Indices
from ..errors import InputError
from ..forms.assembly import Assembler
from ..forms.statement import Statement
from ..modeling.data import UserField, block_of, numbers
from ..modeling.time_grid import TimeGrid
from ..parallel import anywhere, collectively, largest, total
from ..quadrature.pointwise import UNBOUNDED
from ..spatial.components import Component, components
from ..spatial.layout import as_list
from ..spatial.measures import owned_entities, sides_of
from ..spatial.patch import patches


@dataclass(frozen=True, eq=False)
class NodalBounds:
    """lower ≤ Σ_j factors[j] x[entries[j]] ≤ upper, for a state x of all times.

    `stages` says for each bounded value which of a constraint's `gaps` belongs to it.
    """

    entries: Indices
    factors: Array
    lower: Array
    upper: Array
    stages: Indices

    def closing(self, gaps: Array) -> "NodalBounds":
        """Return the limits that hold the true quantity, which is `gaps` above the bounded one."""
        if not gaps.any():
            return self
        gaps = gaps[self.stages]
        return replace(self, lower=self.lower - gaps, upper=self.upper - gaps)

    def of(self, x: Array) -> Array:
        """The bounded values."""
        return self.factors @ x[self.entries]

    def add_transposed(self, values: Array, x: Array) -> None:
        """Add the load of these multipliers to x."""
        x[self.entries] += np.outer(self.factors, values)

    def spread(self, multipliers: Array, size: int) -> Array:
        """The multipliers in a vector like the state. Its `entries[0]` give them back."""
        masses = np.zeros(size)
        masses[self.entries[0]] = multipliers
        return masses

    def excess(self, values: Array) -> Array:
        """How far the values are above `upper`, or, with a minus, below `lower`."""
        return values - np.clip(values, self.lower, self.upper)


class DiscreteConstraint:
    """Reads the bounds of one constraint, and gives its multipliers the user's form."""

    def __init__(
        self, number: int, statement: Statement, assembler: Assembler, time_grid: TimeGrid | None
    ) -> None:
        self._constraint = constraint = statement.constraints[number]
        self._name, self._assembler, self._time_grid = (
            f"constraints[{number}]",
            assembler,
            time_grid,
        )
        self._states = statement.given
        self._layout, self._integral = statement.layout, isinstance(constraint.quantity, ufl.Form)
        if self._integral:
            self._block = statement.integral_blocks[number]
            self._msh = self._layout.spaces[self._block].mesh
            self._volume = assembler.compile(1 * ufl.dx(self._msh), "constraints")
            return
        self._block, self._components = _components_of(constraint.quantity, statement.given)
        self._msh = msh = self._layout.spaces[self._block].mesh
        measure = ufl.dx if constraint.measure is None else constraint.measure
        kind = measure.integral_type()
        if measure.ufl_domain() not in (None, msh.ufl_domain()) or not kind.endswith(
            ("cell", "facet")
        ):
            raise InputError(
                "The `measure` of a Constraint must be dx, ds or dS on the state's mesh."
            )
        found = owned_entities(
            msh, kind, measure.subdomain_id(), measure.subdomain_data(), "measure"
        )
        self._patches = patches(msh, found if kind == "cell" else sides_of(msh, found, 0))

    def _bounds(self) -> Array:
        """-lower and upper at all owned entries, as they are now. Elsewhere both are infinite."""
        layout, constraint = self._layout, self._constraint
        local = np.full((2, len(layout.zeros())), np.inf)
        given = (constraint.lower, "lower", -1), (constraint.upper, "upper", 1)
        for array, (value, name, sign) in zip(local, given, strict=True):
            block = layout.split(array)[self._block]
            if self._integral:
                block[:] = sign * numbers(value, name, 1, sign * np.inf)[0]
            else:
                shape = constraint.quantity.ufl_shape
                missing, jit = sign * np.inf, self._assembler.jit
                field = UserField(value, name, self._msh, shape, missing, self._states, jit)
                self._sample(field, sign, block)
        if anywhere(layout.comm, not (local > -np.inf).all()):
            raise InputError(f"A bound of `{self._name}` is NaN or infinite: give numbers or None.")
        # At a jump, a node takes the tighter of its bounds.
        return -np.array([layout.largest(-array) for array in local])

    def _sample(self, field: UserField, sign: int, block: Array) -> None:
        with collectively(self._layout.comm):
            for patch in self._patches:
                for k, component in enumerate(self._components):
                    nodes, points = component.nodes_on(patch)
                    dofs = component.dofmap[patch.cells][:, nodes].T
                    values = sign * field.sample(patch, points[:, None])[k]
                    np.minimum.at(block, dofs, np.broadcast_to(values, dofs.shape))

    def _at_present(self) -> tuple[Indices, Array, Array]:
        """The free entries that have a bound, with both bounds."""
        minus_lower, upper = np.minimum(self._bounds(), UNBOUNDED)
        lower, comm, free = -minus_lower, self._layout.comm, self._assembler.free
        rounding = 64 * EPS * np.minimum(np.abs(lower), np.abs(upper))
        if anywhere(comm, (lower - upper > rounding).any()):
            raise InputError(f"`lower` is above `upper` in `{self._name}`: swap or widen them.")
        values = self._assembler.boundary_values()
        outside = np.abs(values - np.clip(values, lower, upper)) > 64 * EPS * self._size(
            lower, upper
        )
        if anywhere(comm, (outside & (free == 0)).any()):
            raise InputError(
                f"`{self._name}` cannot be met, since a boundary value in `bcs` lies outside its "
                "bounds: widen them, or keep the boundary out of its `measure`."
            )
        entries = np.flatnonzero((np.minimum(minus_lower, upper) < UNBOUNDED) & (free > 0))
        return entries, np.minimum(lower, upper)[entries], upper[entries]

    def _size(self, *arrays: Array) -> float:
        """That of the bounds, which sets their rounding: sin(π) is not zero."""
        return largest(
            self._layout.comm, np.concatenate([a[np.abs(a) < UNBOUNDED] for a in arrays])
        )

    def read(self) -> NodalBounds:
        """The limits for the present data."""
        time_grid, n = self._time_grid, self._layout.owned_size
        scale = self._volume.scalar() if self._integral else 1.0
        if time_grid is None or self._constraint.when != "always":
            starts, factors = np.zeros(1, dtype=int), np.ones(1)
            if time_grid is not None:
                time_grid.set(time_grid.times[-1])
                starts, factors = (
                    n * np.arange(time_grid.stages.size)[-time_grid.scheme.count :],
                    time_grid.scheme.last,
                )
            entries, lower, upper = self._at_present()
            return NodalBounds(
                starts[:, None] + entries, scale * factors, lower, upper, 0 * entries
            )
        each: list[tuple[Indices, Array, Array]] = []
        for t in time_grid.stages.flat:
            time_grid.set(t)
            each.append(each[-1] if each and time_grid.constant else self._at_present())
        entries = np.concatenate([k * n + found[0] for k, found in enumerate(each)])
        lower = np.concatenate([found[1] for found in each])
        upper = np.concatenate([found[2] for found in each])
        stages = np.repeat(np.arange(len(each)), [len(found[0]) for found in each])
        return NodalBounds(entries[None], np.array([scale]), lower, upper, stages)

    def gaps(self, at_stages: Array) -> Array:
        """Return those of the bounded values, given the integral's gap at each stage."""
        time_grid, when = self._time_grid, self._constraint.when
        if time_grid is None or when == "always":
            return at_stages
        if when == "end":
            return np.array([time_grid.scheme.last @ at_stages[-time_grid.scheme.count :]])
        return np.array([time_grid.weights.ravel() @ at_stages])

    def for_user(self, spread: Array) -> Any:
        """A number for a form, or a Function of nodal masses; for "always", one per interval."""
        layout, time_grid = self._layout, self._time_grid
        masses = spread.reshape(
            *(time_grid.stages.shape if time_grid else (1, 1)), layout.owned_size
        )
        always = time_grid is not None and self._constraint.when == "always"
        rows = masses.sum(axis=1) if always else masses[-1:].sum(axis=1)
        if self._integral:
            found: Any = total(layout.comm, rows.sum(axis=1))
            return found if always else float(found[0])
        found = [
            as_list(layout.for_user(layout.to_local(row), "multiplier"))[self._block]
            for row in rows
        ]
        return found if always else found[0]


def _components_of(quantity: Any, states: Sequence[fem.Function]) -> tuple[int, list[Component]]:
    """The block and the scalar components that `quantity` names."""
    found: list[tuple[int, Component | None]] = []
    for index in np.ndindex(quantity.ufl_shape):
        entry = quantity[index] if index else quantity
        f, position = entry.ufl_operands if isinstance(entry, ufl.classes.Indexed) else (entry, ())
        fixed = all(isinstance(i, ufl.classes.FixedIndex) for i in position)
        if fixed and (k := block_of(f, states)) is not None:
            flat = np.ravel_multi_index([int(i) for i in position], f.ufl_shape) if position else 0
            found.append((k, components(f.function_space)[flat]))
    nodal = [c for _, c in found if c is not None and c.element.interpolation_is_identity]
    if len(nodal) < np.prod(quantity.ufl_shape) or len({k for k, _ in found}) != 1:
        raise InputError(
            "The `quantity` of a Constraint must be the state or components of it, such as y[0], "
            "in a nodal Lagrange or DG basis: move constants into the bounds, and bound anything "
            "else through a form or a further state."
        )
    return found[0][0], nodal
