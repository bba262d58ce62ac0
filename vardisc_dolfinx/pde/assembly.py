"""Assemble forms into the vectors and matrices of a problem with zero boundary values."""

import hashlib
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..interrupts import poll
from ..matrices import multiply
from ..parallel import anywhere, dot, largest, total
from ..spatial.layout import Layout
from ..spatial.transfer import transferred
from .rules import pieces, with_cheapest_rules


class Assembler:
    """The space, its boundary conditions and the compiler's options.

    Attributes:
        fixed: The owned entries that a boundary condition sets.
        free: 0 at those entries, and 1 at the other owned ones.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        bcs: Iterable[fem.DirichletBC] | None,
        form_compiler_options: dict[str, Any] | None,
        jit_options: dict[str, Any] | None,
    ) -> None:
        self.layout = Layout(V)
        self.comm = self.layout.comm
        self._bcs = list(bcs) if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]
        marks = self.layout.zeros()
        for bc in self._bcs:
            if not isinstance(bc, fem.DirichletBC) or not V._cpp_object.contains(bc.function_space):
                raise InputError(
                    "`bcs` must be a list of fem.DirichletBC on the space of `y` or its subspaces: "
                    "create them with that very space."
                )
            marks[bc.dof_indices()[0]] = 1.0  # They need not be sorted, nor the owned ones first.
        self._marks = marks
        self._owners_mark = marks[: self.layout.owned_size] > 0
        self.free = (self.layout.to_owned(marks) == 0).astype(np.float64)
        self.fixed = np.flatnonzero(self.free == 0)
        self._options = dict(form_compiler_options or {}), dict(jit_options or {})

    def boundary_values(self) -> Array:
        """The owned vector that holds the present boundary values, and zero elsewhere."""
        local = self.layout.zeros()
        for bc in self._bcs:
            bc.set(local)
        if anywhere(self.comm, not np.isfinite(local).all()):
            raise InputError("A value in `bcs` is NaN or infinite: give finite boundary values.")
        # A condition may name a node only on ranks that have it as a ghost.
        ghosts = self.layout.to_owned(local) / np.maximum(self.layout.to_owned(self._marks), 1)
        return np.where(self._owners_mark, local[: self.layout.owned_size], ghosts)

    def homogeneous(self, function: fem.Function) -> Array:
        """The owned vector nearest to a Function of `initial`, with zero boundary values."""
        vector = transferred(function, self.layout.V, "initial")[: self.layout.owned_size].copy()
        vector[self.fixed] = 0.0
        return vector

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The matrix of the L² inner product."""
        V = self.layout.V
        return self.compile(
            ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx, "y"
        ).matrix()

    def l2_norm_squared(self, x: Array) -> float:
        """‖x‖² in L²."""
        return dot(self.comm, x, multiply(self.mass, x))

    def compile(self, form: ufl.Form, name: str) -> "Compiled":
        """Compile a form that derives from the argument `name`."""
        compiled = []
        for piece in pieces(with_cheapest_rules(form)):
            compiler, jit = map(dict, self._options)  # DOLFINx writes into them.
            compiled.append(fem.form(piece, form_compiler_options=compiler, jit_options=jit))
        return Compiled(self.layout, compiled, [*form.coefficients(), *form.constants()], name)


class Compiled:
    """A sum of forms of any one rank, perhaps of none. Assembly raises unless it is finite."""

    def __init__(self, layout: Layout, pieces: list[fem.Form], data: list[Any], name: str) -> None:
        self._layout, self._pieces, self._data, self._name = layout, pieces, data, name
        self._seen = b""

    def _arrays(self) -> list[Array]:
        return [f.x.array if isinstance(f, fem.Function) else f.value for f in self._data]

    def stale(self) -> bool:
        """Whether the data or the mesh have changed since the last call of `matrix`."""
        return anywhere(self._layout.comm, self._fingerprint() != self._seen)

    def version(self) -> bytes:
        """Names the data of the last call of `matrix`, alike on all ranks."""
        return hashlib.sha256(b"".join(self._layout.comm.allgather(self._seen))).digest()

    def _fingerprint(self) -> bytes:
        digest = hashlib.sha256(self._layout.V.mesh.geometry.x.tobytes())
        for array in self._arrays():
            digest.update(array.tobytes())
        return digest.digest()

    def _check(self, size: float) -> None:
        poll(self._layout.comm)
        bad = [not np.isfinite(array).all() for array in self._arrays()]
        culprits = np.flatnonzero(total(self._layout.comm, bad))
        if len(culprits) or not np.isfinite(size):
            what = f"The coefficient {self._data[culprits[0]]} in " if len(culprits) else ""
            raise InputError(
                f"{what}`{self._name}` is NaN or infinite somewhere: make all its data finite."
            )

    def scalar(self) -> float:
        """The value of a functional."""
        value = float(total(self._layout.comm, sum(map(fem.assemble_scalar, self._pieces))))
        self._check(value)
        return value

    def vector(self) -> Array:
        """The owned entries of a linear form."""
        local = self._layout.zeros()
        for piece in self._pieces:
            fem.assemble_vector(local, piece)
        owned = self._layout.to_owned(local)
        self._check(largest(self._layout.comm, owned))
        return owned

    def matrix(self) -> PETSc.Mat | None:
        """The matrix of a bilinear form, without boundary conditions; `None` if it is zero."""
        matrix, *others = [self._layout.assemble_matrix(p) for p in self._pieces] or [None]
        for other in others:
            assert matrix is not None and other is not None
            matrix.axpy(1.0, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            other.destroy()
        self._check(0.0 if matrix is None else matrix.norm(PETSc.NormType.FROBENIUS))
        self._seen = self._fingerprint()
        return matrix
