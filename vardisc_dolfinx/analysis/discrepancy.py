"""Morozov's discrepancy principle: find the alpha at which `state_cost` has a given level.

In a convex problem `state_cost` grows with alpha. So the search walks until it has passed the
level, and then closes in on it, by secants in the logarithms of both.
"""

import math
from contextlib import suppress
from typing import Generic, NamedTuple

import numpy as np

from ..errors import ConvergenceError, InputError
from ..formulation.solutions import Result
from .family import Family

# The level is met to this share.
_TOLERANCE = 1e-2
# A step of the walk changes alpha by at most this factor.
_LONGEST_STEP = 10.0
# The walk stays between these multiples of the problem's scale. If it only has to tell the range of
# `state_cost`, it ends at the last.
_LARGEST, _SMALLEST, _SMALLEST_FOR_RANGE = 1e10, 1e-12, 1e-6
# It also ends once a longest step changes the solution by this share alone.
_SETTLED = 1e-3
# A secant's root keeps this share of the bracket from both its ends.
_MARGIN = 0.1
# In a bracket of this relative width, `state_cost` jumps.
_NARROWEST = 1e-4
# Each solve takes this share of the `progress` that is left, since their number is unknown.
_PROGRESS = 0.25


class _Point(NamedTuple):
    """What the search keeps of a solution. `squared_distance` is ½ ‖u - reference‖²."""

    alpha: float
    state_cost: float
    squared_distance: float


class _Found(Exception):
    """The last solution has the level."""


class Discrepancy(Generic[Result]):
    """One search for a level."""

    def __init__(self, family: Family[Result], level: float) -> None:
        self._family = family
        self._level = level
        self._scale = family.scale()
        self._points: list[_Point] = []

    def solution(self) -> Result:
        """Return the solution whose `state_cost` is the level.

        Raises:
            InputError: The level is out of reach.
            ConvergenceError: A solve has failed, or `state_cost` jumps over the level.
        """
        with suppress(_Found):
            self._search()
        assert self._family.last is not None
        return self._family.last

    def _search(self) -> None:
        first = self._solve(self._family.alpha_of_initial or self._scale)
        downwards = first.state_cost > self._level
        limit = self._scale * (_SMALLEST if downwards else _LARGEST)
        try:
            bracket = self._walk(first, limit, downwards)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error} {self._range()}", error.solution) from None
        if bracket is not None:
            self._close_in(*sorted(bracket))
        self._family.start_anew()
        limit = self._scale * (_LARGEST if downwards else _SMALLEST_FOR_RANGE)
        with suppress(ConvergenceError):  # The other end of the range is only for the message.
            bracket = self._walk(first, limit, not downwards, towards_level=False)
        if bracket is not None:  # Without convexity, `state_cost` may run the other way.
            self._close_in(*sorted(bracket))
        raise InputError(f"`misfit` = {self._level:.4g} is out of reach. {self._range()}")

    def _solve(self, alpha: float) -> _Point:
        """Return the point for an alpha, or raise `_Found`."""
        left = (1 - _PROGRESS) ** len(self._points)
        progress = 1 - left, 1 - left * (1 - _PROGRESS)
        last = self._family.solve(alpha, progress)
        if abs(last.state_cost - self._level) <= _TOLERANCE * self._level:
            raise _Found
        self._points.append(_Point(alpha, last.state_cost, last._tikhonov_cost / alpha))
        return self._points[-1]

    def _walk(
        self, start: _Point, limit: float, downwards: bool, towards_level: bool = True
    ) -> tuple[_Point, _Point] | None:
        """Return two points on either side of the level; `None` if there are none up to a limit."""
        point, factor = start, _LONGEST_STEP
        while point.alpha > limit if downwards else point.alpha < limit:
            before = point
            point = self._solve(before.alpha / factor if downwards else before.alpha * factor)
            if (point.state_cost > self._level) != (before.state_cost > self._level):
                return before, point
            # On the plateau of large alphas, nothing has begun to change yet.
            beyond_scale = point.alpha < self._scale if downwards else point.alpha > self._scale
            if factor == _LONGEST_STEP and beyond_scale and self._settled(before, point, downwards):
                break
            if towards_level:
                # The secant has the level at `share` of the last step.
                share = self._secant(before, point)
                decades = (share - 1) * math.log10(factor) if share > 1 else math.inf
                factor = 10 ** float(np.clip(decades, _MARGIN, math.log10(_LONGEST_STEP)))
        return None

    def _settled(self, before: _Point, point: _Point, downwards: bool) -> bool:
        """Return whether a step has come no nearer to the level, or has hardly changed anything."""
        left = min(abs(point.state_cost - self._level), self._spread())
        cost_settled = abs(point.state_cost - before.state_cost) <= _SETTLED * left
        # A control that still grows is taking up a weak mode, which will lower the cost later.
        growth = point.squared_distance - before.squared_distance
        return cost_settled and (not downwards or growth <= _SETTLED * point.squared_distance)

    def _spread(self) -> float:
        return float(np.ptp([point.state_cost for point in self._points]))

    def _secant(self, first: _Point, second: _Point) -> float:
        """Return at which share of the way between two points the secant has the level, or NaN."""
        values = np.array([first.state_cost, second.state_cost, self._level])
        at_first, at_second, level = np.log(values) if values.min() > 0 else values
        return (level - at_first) / (at_second - at_first) if at_first != at_second else math.nan

    def _close_in(self, low: _Point, high: _Point) -> None:
        """Narrow a bracket until `_solve` finds the level, or raise."""
        while high.alpha > (1 + _NARROWEST) * low.alpha:
            share = float(np.clip(self._secant(low, high), _MARGIN, 1 - _MARGIN))
            point = self._solve(low.alpha * (high.alpha / low.alpha) ** share)
            if (point.state_cost > self._level) == (high.state_cost > self._level):
                high = point
            else:
                low = point
        raise ConvergenceError(
            f"No alpha gives this `misfit`: at alpha = {low.alpha:.4g}, `state_cost` jumps from "
            f"{low.state_cost:.4g} to {high.state_cost:.4g}. Lower `tol` if you gave one. If not, "
            "there are several local minima: choose one of those levels, or another `initial`.",
            self._family.last,
        )

    def _range(self) -> str:
        """Return a sentence with the least and the largest `state_cost` so far."""
        low, *_, high = sorted(2 * self._points, key=lambda p: (p.state_cost, p.alpha))
        return (
            f"`state_cost` ranges from {low.state_cost:.4g} at alpha = {low.alpha:.2g} to "
            f"{high.state_cost:.4g} at alpha = {high.alpha:.2g}: give a `misfit` between the two."
        )
