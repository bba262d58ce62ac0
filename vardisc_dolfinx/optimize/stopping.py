"""When the iteration has succeeded, and when it never will."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..arrays import EPS
from ..errors import Breakdown, ConvergenceError, StepLimit
from ..linalg.options import Options
from ..parallel import dot, largest
from .iterate import Iterate
from .model import Derivative, Notes

# A bound within this factor of its own noise is at the rounding floor.
_FLOOR = 8
# The steps of a run whose limit is not the user's.
INNER_STEPS = 200
# The adjoint that defines the controls may differ this much from the one that they produce.
_SETTLED = 1e-9


@dataclass
class Experience:
    """What the runs of one solve pass on: the `rung` of the preconditioner that CG has needed."""

    rung: int = -1


@dataclass(frozen=True)
class Settings:
    """The choices for one run of a loop.

    Attributes:
        tol: The bound that must be reached. `None` accepts `relative` times ‖u‖, the bound
            `enough`, or the rounding floor.
        max_iterations: The largest number of steps.
        options: The user's PETSc options.
        far: Whether the start may be far from the solution.
        notes: Those of the run that this one goes on with. Empty for a new run.
        experience: That of the solve.
        stage: Whether only the active sets are wanted, as a start for the next run.
    """

    tol: float | None
    max_iterations: int
    options: Options
    relative: float = 1e-10
    enough: float = 0.0
    far: bool = True
    notes: Notes = field(default_factory=dict)
    experience: Experience = field(default_factory=Experience)
    stage: bool = False


def noise_of_bound(
    iterate: Iterate, derivative: Derivative | None = None, seed: int = 0, following: bool = False
) -> float:
    """Return one sample of the rounding error of the iterate's bound. It costs two solves."""
    weight = derivative or iterate.controls.derivative()
    noise = iterate.noise(weight.without_rows if following else weight, seed)
    size = iterate.controls.in_control_norm(dot(iterate.model.comm, noise, weight(noise)))
    if derivative is None:
        weight.destroy()
    return size


class Stopping:
    """Watches the iterates of one solve.

    Attributes:
        noise: The measured rounding error of ‖ζ‖ / alpha.
    """

    def __init__(self, settings: Settings, following: bool = False) -> None:
        """If each iterate is `following` the last, the rounding of p does not reach amplitudes."""
        self._settings, self._tol, self._following = settings, settings.tol, following
        self.noise = 0.0
        self._largest_norm = 0.0
        self._seen: list[tuple[float, float]] = []
        self._on_floor = 0
        self._unsettled = math.inf

    def target(self, iterate: Iterate) -> float:
        """The bound to reach."""
        if self._tol is not None:
            return self._tol
        # The last scale ends an iteration towards u = 0.
        return max(
            self._settings.relative * iterate.controls.norm,
            self._settings.enough,
            EPS**2 * self._largest_norm,
        )

    def observe(
        self, iterate: Iterate, derivative: Derivative | None, change: float, resting: bool = False
    ) -> float:
        """The iterate's error bound, with the noise added.

        Args:
            iterate: The new iterate.
            derivative: D of the step that led to it, if there was one.
            change: The size of the full step, in the control's norm; infinite if it was damped.
            resting: Whether the model was assembled anew at nearly the same state. A bound that
                does not fall then shows the rounding error of that assembly.
        """
        norm = iterate.controls.norm
        self._largest_norm = max(self._largest_norm, norm)
        # The measurement costs two solves, so it waits for a sign that the end is near.
        near = (
            iterate.bound <= max(self.target(iterate), _FLOOR * self.noise) or change <= 1e-5 * norm
        )
        stuck = change < math.inf and iterate.bound > 0.5 * self._seen[-1][0]
        if near or stuck:
            # One sample may be small by chance, so on the floor the last one counts too.
            least = max(EPS * norm, 0.5 * self.noise if self._on_floor else 0.0)
            noise = noise_of_bound(iterate, derivative, len(self._seen), self._following)
            self.noise = max(noise, least)
        if resting and iterate.bound > 0.9 * self._seen[-1][0]:
            self.noise = max(self.noise, iterate.bound / _FLOOR)
        self._seen.append(
            (iterate.bound, dot(iterate.model.comm, iterate.adjoint, iterate.adjoint))
        )
        self._on_floor = self._on_floor + 1 if iterate.bound <= _FLOOR * self.noise else 0
        return iterate.bound + self.noise

    def done(self, iterate: Iterate, may_end: bool = True) -> bool:
        """Whether the last observed iterate is the answer. Raises if there will be none."""
        reached = iterate.bound + self.noise <= self.target(iterate)
        if may_end and (reached or (self._on_floor and self._tol is None)):
            out_of_steps = len(self._seen) > self._settings.max_iterations
            return out_of_steps or self._adjoint_is_settled(iterate)
        if self._tol and (self._on_floor > 2 or (self._on_floor and self._tol < self.noise)):
            raise ConvergenceError(
                f"`tol` = {self._tol:.3g} is below the rounding floor of this problem, about "
                f"{_FLOOR * self.noise:.0e}: raise it, or leave it at None."
            )
        if not math.isfinite(iterate.bound):
            raise Breakdown("The iteration diverges", "raise `alpha`", of_method=True)
        if not self._on_floor and any(self._repeats(old) for old in self._seen[:-1]):
            raise Breakdown("The iteration cycles", "raise `alpha`", of_method=True)
        if len(self._seen) > self._settings.max_iterations:
            raise StepLimit("Newton's method has taken all its steps.")
        return False

    def _adjoint_is_settled(self, iterate: Iterate) -> bool:
        """The bound does not see the adjoint where the control is active, or absent."""
        comm, norm = iterate.model.comm, iterate.controls.norm
        allowed = _SETTLED + (
            10 * (self.target(iterate) + _FLOOR * self.noise) / norm if norm else 0.0
        )
        sizes = iterate.model.term_sizes(abs(iterate.state), abs(iterate.adjoint)).adjoint
        gaps = np.divide(iterate.residual.adjoint, sizes, out=0 * sizes, where=sizes > 0)
        before, self._unsettled = self._unsettled, largest(comm, gaps)
        return not allowed < self._unsettled < before / 30

    def _repeats(self, old: tuple[float, float]) -> bool:
        return all(
            math.isclose(a, b, rel_tol=1e-10) for a, b in zip(old, self._seen[-1], strict=True)
        )
