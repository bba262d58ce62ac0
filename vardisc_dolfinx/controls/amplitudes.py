"""Finitely many amplitudes as a function of the adjoint: u = clip(-B*p / alpha)."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..errors import InputError
from ..laws.box import INACTIVE, LABELS, Box
from ..parallel import total
from ..spatial.data import numbers
from .bounds import finite_bound
from .protocol import Load


@dataclass(frozen=True)
class AmplitudeMap:
    """The map from an adjoint to `m` numbers; a `ControlOperator`.

    All ranks know all amplitudes, so rank 0 alone reports shares of norms and sizes.

    Attributes:
        comm: The ranks.
        alpha: The weight of the control's cost.
        rows: The owned entries of each amplitude's load, of shape `(m, owned)`.
        bounds: Both bounds, as fields on `m` points.
    """

    comm: MPI.Comm
    alpha: float
    rows: Array
    bounds: list[Array]
    law = Box()

    def _fields(self, adjoint: Array) -> list[Array]:
        q = total(self.comm, self.rows @ adjoint[: self.rows.shape[1]]) / -self.alpha
        return [q[None], *self.bounds]

    def _signs(self, fields: list[Array]) -> Indices:
        return np.concatenate([np.sign(fields[0] - b) for b in self.bounds]).astype(np.int8)

    def _share(self, value: Any) -> Any:
        return value * (self.comm.rank == 0)

    def values(self, adjoint: Array) -> Array:
        """u."""
        return self.law.value(self._fields(adjoint))[0]

    def add_load(self, adjoint: Array, vector: Array) -> Load:
        """Add B u to `vector`."""
        fields = self._fields(adjoint)
        u, labels = self.law.value(fields)[0], self.law.label(self._signs(fields))
        vector[: self.rows.shape[1]] += u @ self.rows
        sizes = np.array([np.sum(labels == label) for label in LABELS], float)
        return Load(self._share(u @ u), self._share(sizes))

    def add_given_load(self, control: Any, vector: Array) -> None:
        """Add B u to `vector`, for amplitudes that the user gave."""
        u = numbers(control, "initial", len(self.rows))
        if not np.isfinite(u).all():
            raise InputError("`initial` is NaN or infinite: give finite amplitudes.")
        vector[: self.rows.shape[1]] += u @ self.rows

    def add_derivative(self, adjoint: Array, matrix: PETSc.Mat) -> Array:
        """All of the derivative is of low rank."""
        return self.rows[self.law.label(self._signs(self._fields(adjoint))) == INACTIVE] / np.sqrt(
            self.alpha
        )

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """This rank's share of ‖ζ / alpha‖²."""
        fields = self._fields(adjoint)
        defect = self.law.defect(fields, self._signs(fields), self._fields(produced)[0])
        return self._share(np.sum(defect**2))

    def cost(self, adjoint: Array) -> float:
        """This rank's share of alpha/2 Σ u[i]²."""
        return self._share(0.5 * self.alpha * np.sum(self.values(adjoint) ** 2))

    def with_alpha_times(self, factor: float) -> "AmplitudeMap":
        """The map for a larger alpha."""
        return replace(self, alpha=factor * self.alpha)

    def piecewise_constant(self) -> "AmplitudeMap":
        """Amplitudes are discrete already."""
        return self


def amplitude_bounds(lower: Any, upper: Any, m: int) -> list[Array]:
    """The user's bounds, checked, as fields on `m` points."""
    bounds = [
        finite_bound(numbers(value, name, m, missing)[None], name)
        for value, name, missing in ((lower, "lower", -np.inf), (upper, "upper", np.inf))
    ]
    crossed = np.flatnonzero(bounds[0] > bounds[1])
    if len(crossed):
        raise InputError(
            f"`lower` is above `upper` for amplitude {crossed[0]}: swap or widen them."
        )
    return bounds
