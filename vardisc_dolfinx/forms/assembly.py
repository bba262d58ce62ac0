"""The boundary conditions of a state, and the compiler of its forms."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..linalg.matrices import multiply
from ..linalg.unknowns import Unknowns
from ..parallel import anywhere, dot
from ..spatial.layout import Layout, as_list
from ..spatial.transfer import transferred
from .blocks import ALL, TRACE, ArgumentPart, added, split
from .compiled import CompiledForm, Piece
from .rules import pieces, with_cheapest_rules


class Assembler:
    """The spaces, their boundary conditions and the compiler's options.

    Attributes:
        fixed: The owned entries that a boundary condition sets.
        free: 0 at those entries, and 1 at the other owned ones.
        trace: 1 at the free entries that a Dirichlet control sets; `None` without one.
    """

    def __init__(
        self,
        layout: Layout,
        bcs: Sequence[fem.DirichletBC] = (),
        trace: Array | None = None,
        entity_maps: Sequence[Any] = (),
        jit: Jit | None = None,
    ) -> None:
        self.layout, self.comm, self._entity_maps = layout, layout.comm, list(entity_maps)
        self._bcs = [(k, bc) for bc in bcs for k in self._blocks_of(bc)]
        self._marks = layout.zeros()
        for k, bc in self._bcs:  # The entries need not be sorted, nor the owned ones first.
            layout.split(self._marks)[k][bc.dof_indices()[0]] = 1.0
        self.free = (layout.to_owned(self._marks) == 0).astype(np.float64)
        self.trace = None
        if trace is not None and anywhere(self.comm, trace.any()):
            self.trace = self.free * (layout.to_owned(trace) > 0)
        integrals = np.arange(layout.owned_size) >= layout.owned[layout.shown - 1].stop
        hidden = 1.0 * integrals if layout.shown < len(layout.spaces) else None
        self.unknowns = Unknowns(layout, self.free, self.trace, hidden)
        self.fixed = self.unknowns.fixed
        self.jit = jit or Jit()

    def _blocks_of(self, bc: Any) -> list[int]:
        blocks = [
            k
            for k, V in enumerate(self.layout.spaces)
            if isinstance(bc, fem.DirichletBC) and V._cpp_object.contains(bc.function_space)
        ]
        if not blocks:
            raise InputError(
                "`bcs` must be a list of fem.DirichletBC on the space of `y` or its subspaces, or "
                "of vd.dirichletbc: create them with that very space."
            )
        return blocks

    def on_rows(self, x: Array, rows: int) -> Array:
        """x on these rows, and zero on the others."""
        if rows == ALL or self.trace is None:
            return x
        return x * (self.trace if rows == TRACE else 1 - self.trace)

    def boundary_values(self) -> Array:
        """The owned vector that holds the present boundary values, and zero elsewhere."""
        layout, local = self.layout, self.layout.zeros()
        for k, bc in self._bcs:
            bc.set(layout.split(local)[k])
        if anywhere(self.comm, not np.isfinite(local).all()):
            raise InputError("A value in `bcs` is NaN or infinite: give finite boundary values.")
        # A condition may name a node only on ranks that have it as a ghost.
        ghosts = layout.to_owned(local) / np.maximum(layout.to_owned(self._marks), 1)
        marks, own = (layout.joined(layout.split(x)) for x in (self._marks, local))
        return np.where(marks > 0, own, ghosts)

    def nearest(self, state: Any) -> Array:
        """The owned vector nearest to a state or an adjoint of `initial`."""
        functions, spaces = as_list(state), self.layout.spaces[: self.layout.shown]
        if len(functions) != len(spaces):
            raise InputError("`initial` belongs to another kind of problem: its blocks differ.")
        pairs = zip(functions, spaces, strict=True)
        return self.layout.joined([transferred(f, V, "initial") for f, V in pairs])

    def homogeneous(self, state: Any) -> Array:
        """The same with zero boundary values."""
        return self.free * self.nearest(state)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        forms = [
            ufl.inner(ArgumentPart(k).argument(V, 1), ArgumentPart(k).argument(V)) * ufl.dx(V.mesh)
            for k, V in enumerate(self.layout.spaces)
        ]
        return self.compile(added(forms), "y").matrix()

    def l2_norm_squared(self, x: Array) -> float:
        """‖x‖² in L²."""
        return dot(self.comm, x, multiply(self._mass, x))

    def compile(self, form: ufl.Form, name: str, entity_maps: Sequence[Any] = ()) -> CompiledForm:
        """Compile a form that derives from the argument `name`, perhaps with further maps."""
        maps = [*self._entity_maps, *entity_maps]
        compiled = [
            Piece(self.jit.form(piece, name, maps), places)
            for places, block in split(form)
            for piece in pieces(with_cheapest_rules(block))
        ]
        data = [*form.coefficients(), *form.constants()]
        return CompiledForm(self.layout, compiled, data, name, self.on_rows)
