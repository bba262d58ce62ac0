"""Minimize the quadratic model gᵀd + ½ dᵀH d roughly, within the bounds and the trust region.

As in the method of Lin and Moré, each *pass* runs the CG of Steihaug and Toint on the free
coefficients, and searches along the projection of its result.
"""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ...arrays import Array, Mask
from ...linalg.krylov import Reason, run_cg
from ...parallel import anywhere, dot, total
from ..saddle import SEARCH_ITERATIONS, SEARCH_REDUCTION, Concave
from ..settings import Settings
from .metric import Descent, Metric
from .reduced_cost import Point

# The most passes in a step, and the most iterations of CG in all of them.
_PASSES, _ITERATIONS = 20, 500
# A search along a projection shortens its step by this factor, at most so many times.
_SHORTER, _TRIALS = 0.3, 5
# It asks for this share of the descent that the slope promises.
_ARMIJO_SHARE = 1e-2
# A step of this share of the radius has reached the border of the region.
_BORDER = 0.9


@dataclass(frozen=True, eq=False)
class Step:
    """A step d.

    Attributes:
        slope: gᵀd.
        residual: The model's gradient g + H d.
        curvature: dᵀH d.
        state: The change of the state, to first order.
    """

    d: Array
    slope: float
    curvature: float
    residual: Array
    state: Array

    def descent(self, t: float = 1.0) -> float:
        """Return by how much the model falls along t d."""
        return -t * (self.slope + t * self.curvature / 2)


class FreeSystem:
    """H d = b on the `free` coefficients, as a `MatrixFreeSystem`. R is the preconditioner.

    Attributes:
        iterations: Those of CG so far.
        negative: The first direction of CG whose curvature is negative, and that curvature.
    """

    def __init__(
        self,
        point: Point,
        metric: Metric,
        free: Mask,
        tolerance: float,
        limit: int,
        megabytes: float,
    ) -> None:
        """CG ends where its residual has the R⁻¹-norm `tolerance`, or after `limit` iterations.

        Each rank keeps up to so many `megabytes` of its first residuals.
        """
        size = float(total(point.space.comm, len(free), MPI.MAX))
        self._residuals = np.empty((int(min(limit + 1, megabytes * 2**20 / (8 * size))), len(free)))
        self._kept = 0
        self._point = point
        self._metric = metric
        self._free = free
        self._tolerance = tolerance
        self._limit = limit
        self.iterations = 0
        self.negative: tuple[Array, float] | None = None

    def multiply(self, x: Array, result: Array) -> None:
        """Write H x into `result`."""
        self.iterations += 1
        result[:] = self._free * self._point.hessian(x).vector
        curvature = dot(self._point.space.comm, x, result)
        if curvature < 0 and self.negative is None:
            self.negative = x.copy(), curvature

    def precondition(self, residual: Array, result: Array) -> None:
        """Write R⁻¹ residual into `result`, without its parts along the earlier ones.

        Only rounding gives it any. But with them CG would find the largest eigenvalues of an
        ill-posed problem again and again.
        """
        comm, earlier = self._point.space.comm, self._residuals[: self._kept]
        result[:] = self._metric.solve(residual, self._free)
        result -= total(comm, earlier @ residual) @ earlier
        square = dot(comm, result, residual)
        if not square > 0:
            result[:] = 0.0
        elif self._kept < len(self._residuals):
            self._residuals[self._kept] = result / math.sqrt(square)
            self._kept += 1

    def test(self, x: Array, iteration: int, norm: float) -> int:
        """Return whether CG is to stop, as one of PETSc's reasons."""
        if self.negative is not None:
            return Reason.CONVERGED_NEG_CURVE
        if iteration and (norm <= self._tolerance or iteration >= self._limit):
            return Reason.CONVERGED_ATOL
        return Reason.ITERATING


class Subproblem:
    """The quadratic model at one point.

    Attributes:
        point: That point.
        metric: R there.
        steepest: The steepest descent there. It vanishes at a stationary point.
        iterations: Those of CG so far.
    """

    def __init__(self, point: Point, metric: Metric, settings: Settings) -> None:
        self.point = point
        self.metric = metric
        self._prefix = settings.options.prefix + "inactive_"
        self._megabytes = settings.subspace_megabytes
        self._comm = point.space.comm
        self._lower, self._upper = point.space.lower - point.x, point.space.upper - point.x
        self._zero = Step(0 * point.x, 0.0, 0.0, point.gradient, point.model.zeros())
        self.steepest = self._steepest_at(self._zero)
        self.iterations = 0

    def _steepest_at(self, step: Step) -> Descent:
        return self.metric.steepest(step.residual, step.d <= self._lower, step.d >= self._upper)

    def end_of(self, d: Array) -> Array:
        """Return x + d within the bounds. Where d reaches a bound, it is exactly that bound."""
        space = self.point.space
        x = np.clip(self.point.x + d, space.lower, space.upper)
        return np.where(d <= self._lower, space.lower, np.where(d >= self._upper, space.upper, x))

    def solve(self, radius: float, tolerance: float) -> Step:
        """Return a step of at most about this R-norm, or one that leaves a gradient this small."""
        step, descent, limit = self._zero, self.steepest, self.iterations + _ITERATIONS
        for _ in range(_PASSES):
            room = math.sqrt(max(radius**2 - self.metric.norm(step.d) ** 2, 0.0))
            system = self._system(descent.free, tolerance, limit - self.iterations)
            load = -step.residual * descent.free
            _, d = run_cg(system, load, self._comm, self._prefix, radius=room)
            self.iterations += system.iterations
            found = self._search(step, d)
            if found is None:  # Unlike the step of CG, the steepest one always descends.
                found = self._search(step, self._cauchy(step, descent, room))
            if found is None:
                break
            step = found
            if self.metric.norm(step.d) >= _BORDER * radius or self.iterations >= limit:
                break
            descent = self._steepest_at(step)
            if self.metric.norm(descent.direction) <= tolerance:
                break
        return step

    def _system(self, free: Mask, tolerance: float, limit: int) -> FreeSystem:
        return FreeSystem(self.point, self.metric, free, tolerance, limit, self._megabytes)

    def negative_curvature(self, free: Mask) -> Concave | None:
        """Return a direction of these coefficients with negative curvature, if CG finds one."""
        point, metric = self.point, self.metric
        if not anywhere(self._comm, free.any()):
            return None
        noise = np.random.default_rng(self._comm.rank).standard_normal(len(free))
        noise = metric.solve(np.sqrt(metric.diagonal) * noise, free)
        # After a product with H - R, the noise lies mostly where H differs from R.
        load = free * (point.hessian(noise).vector - metric(noise))
        size = metric.norm(metric.solve(load, free))
        system = self._system(free, SEARCH_REDUCTION * size, SEARCH_ITERATIONS)
        run_cg(system, load, self._comm, self._prefix)
        return None if system.negative is None else Concave(*system.negative)

    def _cauchy(self, step: Step, descent: Descent, room: float) -> Array:
        """Return the minimum of the model along the steepest descent, up to the length `room`."""
        d = descent.direction
        slope, length = dot(self._comm, step.residual, d), self.metric.norm(d)
        curvature = dot(self._comm, d, self.point.hessian(d).vector)
        t = room / (length or 1.0)
        return d * (min(t, -slope / curvature) if curvature > 0 else t)

    def _search(self, step: Step, d: Array) -> Step | None:
        """Return the first projection of step + t d that lowers the model enough; or `None`."""
        point, comm = self.point, self._comm
        for _ in range(_TRIALS):
            wanted = step.d + d
            new = np.clip(wanted, self._lower, self._upper)
            slope = dot(comm, step.residual, new - step.d)
            product = point.hessian(new)
            trial = Step(
                new,
                dot(comm, point.gradient, new),
                dot(comm, new, product.vector),
                point.gradient + product.vector,
                product.state,
            )
            gain = trial.descent() - step.descent()
            if gain > 0 and gain >= -_ARMIJO_SHARE * slope:
                return trial
            if not anywhere(comm, (new != wanted).any()):
                break  # No bound is in the way, so this is rounding.
            d = _SHORTER * d
        return None
