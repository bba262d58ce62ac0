"""Decide when an iteration has succeeded, and when it never will."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import EPS, UNBOUNDED, Array
from ..controls.derivative import Derivative
from ..errors import Breakdown, ConvergenceError, StepLimit
from ..linalg.scope import Scope
from ..parallel import dot, largest
from .iterate import Iterate
from .settings import Settings

# A bound within this factor of its own noise is at the rounding floor.
_FLOOR = 8
# After a step of this share of ‖u‖, the end is near.
_LAST_STEP = 1e-5
# The adjoint that defines the controls may differ this much from the one that they produce.
_SETTLED = 1e-9
# Further steps are taken for that difference only while each cuts it by this factor.
_SETTLING_RATE = 30
# A run takes at least about so many PDE solves to gain a digit.
_SOLVES_PER_DIGIT = 4


def check_bounded(comm: MPI.Comm, controls: Array) -> None:
    """Raise if the coefficients of controls have come near the number that stands for no bound."""
    if not largest(comm, controls) < UNBOUNDED / 10:
        raise Breakdown("The objective falls without end", "bound the controls, or raise `alpha`")


def noise_of_bound(
    iterate: Iterate, derivative: Derivative | None = None, seed: int = 0, compensated: bool = False
) -> float:
    """Return one sample of the rounding error of the iterate's bound. It costs two solves.

    Args:
        iterate: The iterate.
        derivative: D there or nearby, if it is at hand.
        seed: Picks the sample.
        compensated: Whether `after_step` has kept the rounding of p out of the amplitudes.
    """
    with Scope() as scope:
        D = derivative or scope.own(iterate.controls.derivative())
        noise = iterate.adjoint_noise(D.without_rows if compensated else D, seed)
        return iterate.control_map.norm_bound(dot(iterate.model.comm, noise, D(noise)))


class _Seen(NamedTuple):
    """The two numbers by which an iterate is known again."""

    bound: float
    adjoint_squared: float


class Stopping:
    """Watches the iterates of one run.

    Attributes:
        noise: The measured rounding error of the bound ‖ζ‖ / alpha.
    """

    def __init__(
        self, settings: Settings, compensated: bool = False, descends: bool = False
    ) -> None:
        """`compensated` is as in `noise_of_bound`. A method that `descends` cannot cycle."""
        self._descends = descends
        self._settings = settings
        self._compensated = compensated
        self.noise = 0.0
        self._largest_norm = 0.0
        self._seen: list[_Seen] = []
        self._steps_on_floor = 0
        self._adjoint_difference = math.inf

    def target(self, iterate: Iterate) -> float:
        """Return the error bound to reach."""
        settings = self._settings
        if settings.tol is not None:
            return settings.tol
        vanishing = EPS**2 * self._largest_norm  # This ends an iteration towards u = 0.
        return max(settings.relative_tol * iterate.controls.norm, settings.absolute_tol, vanishing)

    def solves_to_come(self, iterate: Iterate, spent: int) -> float:
        """Return a guess of the PDE solves up to the target, at the pace of those `spent`."""
        target = max(self.target(iterate), EPS * iterate.bound)
        if not 0 < target < iterate.bound:
            return 0.0
        digits = math.log10(max(self._seen[0].bound / iterate.bound, 10.0))
        return max(spent / digits, _SOLVES_PER_DIGIT) * math.log10(iterate.bound / target)

    def observe(
        self, iterate: Iterate, derivative: Derivative | None, change: float, resting: bool = False
    ) -> float:
        """Take note of an iterate, and return its error bound with the noise added.

        Args:
            iterate: The new iterate.
            derivative: D of the step that led to it, if there was one.
            change: The size of the full step, in the control's norm; infinite if it was damped.
            resting: Whether the model or the curved rule was made anew at nearly the same point.
                A bound that does not fall then shows the error of that.
        """
        norm, bound = iterate.controls.norm, iterate.bound
        self._largest_norm = max(self._largest_norm, norm)
        # Measuring the noise costs two solves, so it waits for a sign that the end is near.
        small_bound = bound <= max(self.target(iterate), _FLOOR * self.noise)
        small_step = change <= _LAST_STEP * norm
        stuck = change < math.inf and bound > 0.5 * self._seen[-1].bound
        good_enough = self._settings.provisional and bound <= self.target(iterate)
        if (small_bound or small_step or stuck) and not good_enough:
            # One sample may be small by chance, so on the floor the last one counts too.
            least = max(EPS * norm, 0.5 * self.noise if self._steps_on_floor else 0.0)
            sample = noise_of_bound(iterate, derivative, len(self._seen), self._compensated)
            self.noise = max(sample, least)
        if resting and bound > 0.9 * self._seen[-1].bound:
            self.noise = max(self.noise, bound / _FLOOR)
        self._seen.append(_Seen(bound, dot(iterate.model.comm, iterate.adjoint, iterate.adjoint)))
        self._steps_on_floor = self._steps_on_floor + 1 if bound <= _FLOOR * self.noise else 0
        return bound + self.noise

    def done(self, iterate: Iterate, may_end: bool = True) -> bool:
        """Return whether the last observed iterate is the answer. Raise if there will be none."""
        tol, on_floor = self._settings.tol, self._steps_on_floor > 0
        out_of_steps = len(self._seen) > self._settings.max_iterations
        reached = iterate.bound + self.noise <= self.target(iterate)
        if may_end and (reached or (on_floor and tol is None)):
            return out_of_steps or self._adjoint_is_settled(iterate)
        if tol and on_floor and (self._steps_on_floor > 2 or tol < self.noise):
            raise ConvergenceError(
                f"`tol` = {tol:.3g} is below the rounding floor of this problem, about "
                f"{_FLOOR * self.noise:.0e}: raise it, or leave it at None."
            )
        if not math.isfinite(iterate.bound):
            raise Breakdown("The iteration diverges", "raise `alpha`", of_method=True)
        may_cycle = not (on_floor or self._descends)
        if may_cycle and any(self._repeats(earlier) for earlier in self._seen[:-1]):
            raise Breakdown("The iteration cycles", "raise `alpha`", of_method=True)
        if out_of_steps:
            raise StepLimit("Newton's method has taken all its steps.")
        return False

    def _adjoint_is_settled(self, iterate: Iterate) -> bool:
        """Return whether p is near p(u), or as near as further steps would bring it.

        The bound does not show that, since it is blind where the control is active or absent.
        """
        allowed = _SETTLED
        if norm := iterate.controls.norm:
            allowed += 10 * (self.target(iterate) + _FLOOR * self.noise) / norm
        sizes = iterate.model.term_sizes(abs(iterate.state), abs(iterate.adjoint)).adjoint
        relative = np.divide(iterate.residual.adjoint, sizes, out=0 * sizes, where=sizes > 0)
        before = self._adjoint_difference
        self._adjoint_difference = largest(iterate.model.comm, relative)
        too_large = self._adjoint_difference > allowed
        falls_fast = self._adjoint_difference < before / _SETTLING_RATE
        return not (too_large and falls_fast)

    def _repeats(self, earlier: _Seen) -> bool:
        """Return whether the last iterate is this earlier one again."""
        pairs = zip(earlier, self._seen[-1], strict=True)
        return all(math.isclose(then, now, rel_tol=1e-10) for then, now in pairs)
