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
from ..parallel import anywhere, dot, largest, total
from ..spatial.layout import Layout, multiply
from ..spatial.transfer import transferred


class Assembler:
    """The space, its boundary conditions and the compiler's options.

    Attributes:
        fixed: The owned entries that a boundary condition sets.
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
        fixed = np.zeros(self.layout.owned_size, dtype=bool)
        for bc in self._bcs:
            if not isinstance(bc, fem.DirichletBC) or not V._cpp_object.contains(bc.function_space):
                raise InputError(
                    "`bcs` must be a list of fem.DirichletBC on the space of `y` or its subspaces: "
                    "create them with that very space."
                )
            dofs, owned = bc.dof_indices()
            fixed[dofs[:owned]] = True
        self.fixed = np.flatnonzero(fixed)
        self._options = dict(form_compiler_options or {}), dict(jit_options or {})

    def boundary_values(self) -> Array:
        """The owned vector that holds the present boundary values, and zero elsewhere."""
        local = self.layout.zeros()
        for bc in self._bcs:
            bc.set(local)
        if anywhere(self.comm, not np.isfinite(local).all()):
            raise InputError("A value in `bcs` is NaN or infinite: give finite boundary values.")
        return local[: self.layout.owned_size]

    def homogeneous(self, function: fem.Function) -> Array:
        """The owned vector nearest to a Function of `initial`, with zero boundary values."""
        vector = transferred(function, self.layout.V, "initial")[: self.layout.owned_size].copy()
        vector[self.fixed] = 0.0
        return vector

    @cached_property
    def _mass(self) -> PETSc.Mat:
        V = self.layout.V
        return self.compile(
            ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx, "y"
        ).matrix()

    def l2_norm_squared(self, x: Array) -> float:
        """‖x‖² in L²."""
        return dot(self.comm, x, multiply(self._mass, x))

    def compile(self, form: ufl.Form, name: str) -> "Compiled":
        """Compile a form that derives from the argument `name`."""
        if form.empty():
            return Compiled(self.layout, None, [], name)
        compiler, jit = map(dict, self._options)  # DOLFINx writes into them.
        compiled = fem.form(form, form_compiler_options=compiler, jit_options=jit)
        return Compiled(self.layout, compiled, [*form.coefficients(), *form.constants()], name)


class Compiled:
    """A form of any rank, perhaps zero. Assembly raises if the result is not finite."""

    def __init__(self, layout: Layout, form: fem.Form | None, data: list[Any], name: str) -> None:
        self._layout, self._form, self._data, self._name = layout, form, data, name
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
        bad = [not np.isfinite(array).all() for array in self._arrays()]
        culprits = np.flatnonzero(total(self._layout.comm, bad))
        if len(culprits) or not np.isfinite(size):
            what = f"The coefficient {self._data[culprits[0]]} in " if len(culprits) else ""
            raise InputError(
                f"{what}`{self._name}` is NaN or infinite somewhere: make all its data finite."
            )

    def scalar(self) -> float:
        """The value of a functional."""
        local = 0.0 if self._form is None else fem.assemble_scalar(self._form)
        value = float(total(self._layout.comm, local))
        self._check(value)
        return value

    def vector(self) -> Array:
        """The owned entries of a linear form."""
        local = self._layout.zeros()
        if self._form is not None:
            fem.assemble_vector(local, self._form)
        owned = self._layout.to_owned(local)
        self._check(largest(self._layout.comm, owned))
        return owned

    def matrix(self) -> PETSc.Mat | None:
        """The matrix of a bilinear form, without boundary conditions; `None` if it is zero."""
        matrix = None if self._form is None else self._layout.assemble_matrix(self._form)
        self._check(0.0 if matrix is None else matrix.norm(PETSc.NormType.FROBENIUS))
        self._seen = self._fingerprint()
        return matrix
