"""What the PDE solves so far have shown of the reduced Hessian H = SᵀM S.

The states V are orthonormal in M, and W = SᵀM V are their adjoints. Then W Wᵀ is H as far as it is
known. Neither depends on alpha, the bounds or the target, so both outlive a solve.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..controls.combined import ControlMap
from ..controls.derivative import Derivative
from ..linalg.columns import Columns
from ..parallel import anywhere, dot, largest, total
from .iterate import Direction, Iterate
from .model import Model

# With more directions of full length, a CG iteration's dense work would cost several solves.
_MAX_DIRECTIONS = 128
# However few entries are stored, a direction costs this share of one of full length.
_LEAST_COST = 0.25
# A subspace that fills this share of its room is compressed to this share of its directions.
_FULL, _KEPT = 0.9, 0.6
# The new part of a state is rounding at this share of the known part.
_ROUNDING = 1e-12
# Gram-Schmidt is repeated if it leaves less than this share of a state.
_CANCELLED = 0.1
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
    """

    _model: Model
    _V: Columns
    _W: Columns
    _signature: bytes
    _count: int
    _derivative: Derivative | None

    def __init__(self) -> None:
        self.clear()
        self.cost = 1.0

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
    def full(self) -> bool:
        """Whether there is no room for a further direction."""
        return self._count == len(self._V)

    def open(self, model: Model, control_map: ControlMap, megabytes: float) -> None:
        """Begin a run. The directions stay if K, M and the controls' entries are as they were."""
        comm, self._model = model.comm, model
        x = np.random.default_rng(comm.rank).uniform(1, 2, len(model.zeros()))
        of_K, of_M = model.probe(x)
        acting = control_map.acting_entries()
        digest = hashlib.sha256()
        for part in (of_K, of_M, acting, np.float64(megabytes)):
            digest.update(part)
        if not anywhere(comm, digest.digest() != self._signature):
            return
        self.clear()
        entries = [Columns.worth_storing(marks, comm) for marks in (of_M != 0, acting)]
        stored = sum(map(len, entries))
        self.cost = max(float(total(comm, stored) / total(comm, 2 * len(x))), _LEAST_COST)
        most_bytes = 8 * float(total(comm, max(stored, 1), MPI.MAX))
        room = int(min(megabytes * 2**20 / most_bytes, _MAX_DIRECTIONS / self.cost))
        # The system gives memory to a direction only when that is written.
        self._V, self._W = (Columns(len(x), e, np.empty((room, len(e)))) for e in entries)
        self._signature = digest.digest()

    def close(self) -> None:
        """End a run."""
        self._derivative = None

    def clear(self) -> None:
        """Forget all directions, and free their memory."""
        self._V = self._W = Columns(0, np.zeros(0, int), np.zeros((0, 0)))
        self._signature, self._count, self._derivative = b"", 0, None

    def use(self, derivative: Derivative) -> None:
        """Bring WᵀD W up to date for this D."""
        old, self._derivative = self._derivative, derivative
        if not self._count:
            self._gram, self._largest_trace = np.zeros((0, 0)), 0.0
            return
        if old is not None:
            self._largest_trace = max(self._largest_trace, np.trace(self._gram))
            self._gram = self._gram + derivative.gram_change(self.W, old)
        if old is None or 1 + np.trace(self._gram) < _FALLEN * self._largest_trace:
            self._gram, self._largest_trace = derivative.gram_change(self.W, None), 0.0

    def make_room(self) -> None:
        """Compress a nearly full subspace to the dominant eigenvectors of WᵀD W."""
        if self._count and self._count >= _FULL * len(self._V):
            kept = np.linalg.eigh(self._gram)[1][:, ::-1][:, : int(_KEPT * self._count)]
            kept = self._model.comm.bcast(kept)  # The ranks must agree on the signs.
            self.V.transform(kept)
            self.W.transform(kept)
            self._gram, self._count = kept.T @ self._gram @ kept, kept.shape[1]

    def adjoint_of(self, state: Array) -> Array:
        """Return SᵀM state where the controls act, by a solve for the part of it that is new."""
        W = self.W
        known, of_new = self.add(state)
        return W.padded(known @ W.values + of_new)

    def add(self, state: Array, of: Iterate | None = None) -> tuple[Array, Array | float]:
        """Make the new part of a state a direction, if there is room.

        Return the coordinates of the known part, and the stored entries of the new part's adjoint.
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
        products = new * V.stored(load)
        square, terms = total(model.comm, [products.sum(), abs(products).sum()])
        if terms <= _ROUNDING**2 * (known @ known):
            return known, 0.0
        of_new = None if of is None else self._from_residual(of, known, square)
        if of_new is None:
            of_new = self._W.stored(model.solve_adjoint(load))
        # Under an indefinite M, a square that has cancelled is no measure of the state.
        if square > (0.0 if model.convex else _CANCELLED * terms) and not self.full:
            self._append(new, of_new, np.sqrt(square))
        return known, of_new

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
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[k] = self._gram[:, k] = column

    def of_state(self, state: Array) -> Array:
        """Return the coordinates VᵀM y of a state."""
        return total(self._model.comm, self.V.dot(self._model.hessian(state)))

    def of_load(self, load: Array) -> Array:
        """Return Wᵀ load, the coordinates of the state S load."""
        return total(self._model.comm, self.W.dot(load))

    def newton_weights(self, descent: Array) -> Array:
        """Return (I + WᵀD W)⁻¹ descent. A shorter `descent` stands for the first directions."""
        count = len(descent)
        return np.linalg.solve(np.eye(count) + self._gram[:count, :count], descent)

    def direction(self, weights: Array) -> Direction:
        """Return the step with these coordinates."""
        energy = largest(self._model.comm, weights @ self._gram @ weights)  # Alike on all ranks.
        return Direction(self.V.combine(weights), self.W.combine(weights), energy)

    def preconditioner(self) -> Callable[[Array, Array], Array]:
        """Return the map from s and D s to (I + W Wᵀ D)⁻¹s. Later directions do not change it."""
        W, comm = self.W, self._model.comm
        return lambda s, load: s - W.combine(self.newton_weights(total(comm, W.dot(load))))

    def corrected(self, direction: Direction, residual: Direction) -> Direction:
        """Return an inexact Newton direction plus its best correction in the subspace."""
        D = self._derivative
        assert D is not None
        descent = self.of_state(residual.state - direction.state)
        descent -= self.of_load(D(direction.adjoint))
        more = self.direction(self.newton_weights(descent))
        step = self._W.masked(direction.adjoint) + more.adjoint
        energy = abs(dot(self._model.comm, step, D(step)))
        return replace(direction, state=direction.state + more.state, adjoint=step, energy=energy)

    def completed(self, iterate: Iterate) -> Iterate:
        """Return the iterate whose p is p(u) where no control acts."""
        if not anywhere(self._model.comm, len(self._W.entries) < self._W.size):
            return iterate
        residual = iterate.residual.adjoint
        return iterate.shifted(residual - self._W.masked(residual))
