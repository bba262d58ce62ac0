"""What the PDE solves so far have shown of the reduced Hessian H = SᵀM S.

The states V are orthonormal in M, and W = SᵀM V are their adjoints. Then W Wᵀ is H as far as it is
known. Neither depends on alpha, the bounds or the target, so both outlive a solve.
"""

import hashlib

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..controls.combined import ControlMap
from ..controls.derivative import Derivative
from ..linalg.columns import Columns
from ..parallel import anywhere, dot, largest, total
from .iterate import Direction, Iterate
from .model import Model

# With more directions of full length, the dense work for a new one would cost several solves.
_MAX_DIRECTIONS = 128
# However few entries are stored, a direction costs this share of one of full length.
_LEAST_COST = 0.25
# A subspace that fills this share of its room is compressed to this share of its directions.
_FULL, _KEPT = 0.8, 0.7
# Beyond this share of its memory, it drops the directions whose eigenvalue of WᵀD W is negligible
# beside that of I. CG hardly misses them, but after a change of the data they may matter again.
_LARGE, _NEGLIGIBLE = 1 / 16, 0.1
# The new part of a state is rounding at this share of the known part.
_ROUNDING = 1e-12
# Gram-Schmidt is repeated if it leaves less than this share of a state.
_CANCELLED = 0.1
# If M is singular, as for sensors, Gram-Schmidt lets a part of V grow that M does not see. Rounding
# spoils the orthogonality of an *impure* direction, for which vᵀ diag(M) v is above this.
_IMPURE = 1e9
# A difference that keeps this share of its terms has digits enough for a direction.
_CLEAR = 1e-4
# WᵀD W is formed anew once it has fallen to this share, since its updates keep their rounding.
_FALLEN = 1e-6


class Subspace:
    """The directions (V, W), and the small matrix WᵀD W for the present derivative D.

    V is stored where M observes the state, and W where a control acts. A step in the subspace
    leaves the other entries of an iterate behind. They only serve as first guesses of its solves.

    Attributes:
        cost: The dense work of a direction, relative to one that is stored in full.
        gram: WᵀD W, for the D in `use`.
        needed: Whether CG has been too slow without it.
    """

    gram: Array
    _model: Model
    _V: Columns
    _W: Columns
    _signature: bytes
    _count: int
    _derivative: Derivative | None

    def __init__(self) -> None:
        self.clear()
        self.cost = 1.0
        self.needed = False

    def __len__(self) -> int:
        return self._count

    @property
    def V(self) -> Columns:
        """The states."""
        return self._V.first(self._count)

    @property
    def W(self) -> Columns:
        """Their adjoints."""
        return self._W.first(self._count)

    @property
    def room(self) -> int:
        """The largest number of directions."""
        return len(self._V)

    @property
    def full(self) -> bool:
        """Whether a further direction must wait for `make_room`."""
        return self._count == self.room or self._impure

    def open(self, model: Model, control_map: ControlMap, megabytes: float) -> None:
        """Begin a run. The directions stay if K, M and the controls' entries are as they were."""
        comm, self._model = model.comm, model
        (of_K, of_M), acting = model.probe(), control_map.acting_entries()
        digest = hashlib.sha256()
        for part in (of_K, of_M, acting, np.float64(megabytes)):
            digest.update(part)
        if not anywhere(comm, digest.digest() != self._signature):
            return
        self.clear()
        entries = [Columns.worth_storing(marks, comm) for marks in (of_M != 0, acting)]
        if np.array_equal(entries[0], entries[1]):
            entries[1] = entries[0]
        stored = sum(map(len, entries))
        self.cost = max(float(total(comm, stored) / total(comm, 2 * len(of_M))), _LEAST_COST)
        most_bytes = 8 * float(total(comm, max(stored, 1), MPI.MAX))
        room = int(min(megabytes * 2**20 / most_bytes, _MAX_DIRECTIONS / self.cost))
        self._large = _LARGE * megabytes * 2**20 / most_bytes
        # The system gives memory to a direction only when that is written.
        self._V, self._W = (Columns(len(of_M), e, np.empty((room, len(e)))) for e in entries)
        self._signature, self._diagonal = digest.digest(), self._V.stored(of_M)

    def close(self) -> None:
        """End a run."""
        self._derivative = None

    def clear(self) -> None:
        """Forget all directions, and free their memory."""
        self._V = self._W = Columns(0, np.zeros(0, int), np.zeros((0, 0)))
        self._signature, self._count, self._derivative = b"", 0, None
        self._diagonal, self._impure = np.zeros(0), False

    def use(self, derivative: Derivative) -> None:
        """Bring WᵀD W up to date for this D."""
        old, self._derivative = self._derivative, derivative
        if not self._count:
            self.gram, self._largest_trace = np.zeros((0, 0)), 0.0
            return
        if old is not None:
            self._largest_trace = max(self._largest_trace, np.trace(self.gram))
            self.gram = self.gram + derivative.gram_change(self.W, old)
        if old is None or 1 + np.trace(self.gram) < _FALLEN * self._largest_trace:
            self.gram, self._largest_trace = derivative.gram_change(self.W, None), 0.0

    def make_room(self) -> None:
        """Drop impure directions. If it is large, keep the dominant ones of WᵀD W."""
        if self._impure:
            V = self.V.values
            sizes, vectors = np.linalg.eigh(total(self._model.comm, V * self._diagonal @ V.T))
            self._keep(vectors[:, sizes < _IMPURE / 100])
            self._impure = False
        nearly_full, large = self._count >= _FULL * self.room, self._count > self._large
        if nearly_full or large:
            values, vectors = np.linalg.eigh(self.gram)
            count = int(_KEPT * self._count) if nearly_full else self._count
            if large:
                count = self._model.comm.bcast(min(count, int((values > _NEGLIGIBLE).sum())))
            if count < self._count:
                self._keep(vectors[:, ::-1][:, :count])

    def _keep(self, combinations: Array) -> None:
        """Replace the directions by orthonormal combinations of them."""
        kept = self._model.comm.bcast(combinations)  # The ranks must agree on the signs.
        self.V.transform(kept)
        self.W.transform(kept)
        self.gram, self._count = kept.T @ self.gram @ kept, kept.shape[1]

    def add(self, state: Array, of: Iterate | None = None) -> bool:
        """Make the new part of a state a direction, and return whether it has one. It needs room.

        If the state is the residual `of` an exactly paired iterate, that may need no solve.
        """
        model, V = self._model, self.V
        known, new = np.zeros(len(V)), V.stored(state)
        load = model.hessian(V.padded(new))
        for _ in range(2 if len(V) else 0):
            more = total(model.comm, V.dot(load))
            known, new = known + more, new - more @ V.values
            load = model.hessian(V.padded(new))
            if dot(model.comm, new, V.stored(load)) > _CANCELLED**2 * (more @ more):
                break
        square, of_diagonal = total(model.comm, [new @ V.stored(load), new**2 @ self._diagonal])
        if not square > _ROUNDING**2 * (known @ known):
            return False
        self._impure = bool(of_diagonal > _IMPURE * square)
        of_new = None if of is None else self._from_residual(of, known, square)
        if of_new is None:
            of_new = self._W.stored(model.solve_adjoint(load))
        self._append(new, of_new, np.sqrt(square))
        return True

    def _from_residual(self, iterate: Iterate, known: Array, square: float) -> Array | None:
        """Return p(u) - p - W known, unless the rounding errors of y or p would spoil it."""
        comm, W = self._model.comm, self.W
        if square < _CLEAR**2 * abs(dot(comm, iterate.state, self._model.hessian(iterate.state))):
            return None
        of_new = W.stored(iterate.residual.adjoint) - known @ W.values
        is_clear = largest(comm, of_new) > _CLEAR * largest(comm, W.stored(iterate.adjoint))
        return of_new if is_clear else None

    def _append(self, state: Array, adjoint: Array, norm: float) -> None:
        """Add a direction, given the stored entries of a state and its adjoint."""
        assert self._derivative is not None
        k = self._count
        np.divide(state, norm, out=self._V.values[k])
        np.divide(adjoint, norm, out=self._W.values[k])
        self._count += 1
        column = self.of_load(self._derivative(self._W.padded(self._W.values[k])))
        self.gram = np.pad(self.gram, (0, 1))
        self.gram[k] = self.gram[:, k] = column

    def of_state(self, state: Array) -> Array:
        """Return the coordinates VᵀM y of a state."""
        return total(self._model.comm, self.V.dot(self._model.hessian(state)))

    def of_load(self, load: Array) -> Array:
        """Return Wᵀ load, the coordinates of the state S load."""
        return total(self._model.comm, self.W.dot(load))

    def newton_weights(self, descent: Array) -> Array:
        """Return (I + WᵀD W)⁻¹ descent."""
        return np.linalg.solve(np.eye(self._count) + self.gram, descent)

    def direction(self, weights: Array) -> Direction:
        """Return the step with these coordinates."""
        energy = largest(self._model.comm, weights @ self.gram @ weights)  # Alike on all ranks.
        return Direction(self.V.combine(weights), self.W.combine(weights), energy)

    def added(self, direction: Direction, weights: Array) -> tuple[Array, Array]:
        """Return δy + V weights and δp + W weights, the latter only where a control acts."""
        adjoint = self._W.stored(direction.adjoint) + weights @ self.W.values
        return direction.state + self.V.combine(weights), self._W.padded(adjoint)

    def completed(self, iterate: Iterate) -> Iterate:
        """Return the iterate whose p is p(u) where no control acts."""
        if not anywhere(self._model.comm, len(self._W.entries) < self._W.size):
            return iterate
        residual = iterate.residual.adjoint
        return iterate.shifted(residual - self._W.masked(residual))
