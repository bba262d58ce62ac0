"""The boundary conditions of a state, and the compiler of its forms."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..aliases import EntityMaps, State
from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..linalg.matrices import multiply
from ..linalg.unknowns import Unknowns
from ..parallel import anywhere, dot
from ..spatial.layout import Layout, as_list
from ..spatial.submeshes import where_arguments_live
from ..spatial.transfer import transferred
from .blocks import ALL, TRACE, ArgumentPart, added, split_blocks
from .compiled import CompiledForm, Piece
from .rules import compilable_pieces, with_cheapest_rules


class Assembler:
    """Compiles forms on the spaces of a state, and knows its Dirichlet conditions.

    Attributes:
        entity_maps: Those that every form gets.
        fixed: The owned entries that a boundary condition sets.
        free: 0 at those entries, and 1 at the other owned ones.
        trace: 1 at the free entries that a Dirichlet control sets; `None` without one.
        unknowns: These marks together, for the linear solvers.
    """

    def __init__(
        self,
        layout: Layout,
        bcs: Sequence[fem.DirichletBC] = (),
        trace: Array | None = None,
        entity_maps: EntityMaps = (),
        jit: Jit | None = None,
    ) -> None:
        """`trace` is a local vector that is positive at the nodes of the Dirichlet controls."""
        self.layout = layout
        self.comm = layout.comm
        self.jit = jit or Jit()
        self.entity_maps = list(entity_maps)

        self._bcs = [(k, bc) for bc in bcs for k in self._blocks_of(bc)]
        # A local vector that is 1 at the entries that this rank's conditions name.
        self._bc_marks = layout.zeros()
        for k, bc in self._bcs:
            dofs, _ = bc.dof_indices()  # They need not be sorted, nor the owned ones first.
            layout.split(self._bc_marks)[k][dofs] = 1.0
        self.free = (layout.to_owned(self._bc_marks) == 0).astype(np.float64)
        self.trace = None
        if trace is not None and anywhere(self.comm, trace.any()):
            self.trace = self.free * (layout.to_owned(trace) > 0)
        self.unknowns = Unknowns(layout, self.free, self.trace, _integral_marks(layout))
        self.fixed = self.unknowns.fixed

    def _blocks_of(self, bc: fem.DirichletBC) -> list[int]:
        """Return the blocks of the state that an entry of `bcs` applies to, or raise for none."""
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
        """Return the owned vector x on the rows `ALL`, `INTERIOR` or `TRACE`, and zero elsewhere.

        If no row is left out, that is x itself and no copy.
        """
        if rows == ALL or self.trace is None:
            return x
        return x * (self.trace if rows == TRACE else 1 - self.trace)

    def boundary_values(self) -> Array:
        """Return the owned vector that holds the present boundary values, and zero elsewhere."""
        layout = self.layout
        local = layout.zeros()
        for k, bc in self._bcs:
            bc.set(layout.split(local)[k])
        if anywhere(self.comm, not np.isfinite(local).all()):
            raise InputError("A value in `bcs` is NaN or infinite: give finite boundary values.")
        # A condition may name a node only on ranks that have it as a ghost. Take their mean then.
        means = layout.to_owned(local) / np.maximum(layout.to_owned(self._bc_marks), 1)
        named_here = layout.owned_part(layout.split(self._bc_marks)) > 0
        return np.where(named_here, layout.owned_part(layout.split(local)), means)

    def transferred(self, state: State) -> Array:
        """Return the owned vector of a state or an adjoint of `initial`, moved to our spaces."""
        functions = as_list(state)
        spaces = self.layout.spaces[: self.layout.user_blocks]
        if len(functions) != len(spaces):
            raise InputError("`initial` belongs to another kind of problem: its blocks differ.")
        pairs = zip(functions, spaces, strict=True)
        return self.layout.owned_part([transferred(f, V, "initial") for f, V in pairs])

    def transferred_homogeneous(self, state: State) -> Array:
        """Return `transferred(state)` with zero at the entries that a boundary condition sets."""
        return self.free * self.transferred(state)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        return self.new_mass()

    def new_mass(self) -> PETSc.Mat:
        """Return the mass matrix over all blocks, for the mesh as it is now."""
        return self._mass_form.matrix()

    @cached_property
    def _mass_form(self) -> CompiledForm:
        forms = [
            ufl.inner(ArgumentPart(k).argument(V, 1), ArgumentPart(k).argument(V)) * ufl.dx(V.mesh)
            for k, V in enumerate(self.layout.spaces)
        ]
        return self.compile(added(forms), "y")

    def l2_norm_squared(self, x: Array) -> float:
        """Return ‖x‖² in L², for the owned vector x of a state."""
        return dot(self.comm, x, multiply(self._mass, x))

    def compile(
        self, form: ufl.Form, name: str, entity_maps: EntityMaps = (), columns: Layout | None = None
    ) -> CompiledForm:
        """Return the compiled form. Errors name the user's argument `name`, which it derives from.

        The `entity_maps` are added to those of the problem. `columns` is the layout of the trial
        function, if that is not the state's.
        """
        maps = [*self.entity_maps, *entity_maps]
        pieces = [
            Piece(self.jit.form(piece, name, maps), parts)
            for parts, block in split_blocks(form)
            for piece in compilable_pieces(
                with_cheapest_rules(where_arguments_live(block, maps, name))
            )
        ]
        data = [*form.coefficients(), *form.constants()]
        return CompiledForm(self.layout, pieces, data, name, self.on_rows, columns)


def _integral_marks(layout: Layout) -> Array | None:
    """Return the owned vector that is 1 at the constraints' integrals; `None` without any."""
    if layout.user_blocks == len(layout.spaces):
        return None
    marks = np.zeros(layout.owned_size)
    marks[layout.user_size :] = 1.0
    return marks
