"""Solve one problem for one alpha after another, and leave the user's own alphas as they were."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Generic

from ..arrays import Array
from ..errors import ConvergenceError, InputError
from ..formulation.base import Formulation
from ..formulation.solutions import Result
from ..modeling.controls import alphas_of, with_alphas
from ..results.history import Step
from ..results.solution import BaseSolution
from ..solving.request import Request
from ..solving.run import Run
from .alpha_scale import alpha_scale


class Family(Generic[Result]):
    """The problems that differ in the first control's alpha. The others keep their ratio to it.

    Attributes:
        last: The solution that was found last.
    """

    def __init__(
        self, running: Callable[[], AbstractContextManager[Formulation[Result]]], request: Request
    ) -> None:
        """`running` gives the formulation for the present alphas. Each solve has this `request`."""
        self._running = running
        self._request = replace(request, alpha_is_chosen=True)
        self.last: Result | None = None
        self._produced: tuple[Array, Array] | None = None
        with running() as formulation:
            self._controls = formulation.system.discretization.statement.controls
            grid = formulation.system.time_grid
            visits = [None] if grid is None else grid.visit_stages()
            of_all_times = {tuple(alphas_of(self._controls)) for _ in visits}
        if len(of_all_times) > 1:
            raise InputError("A path or a `misfit` needs one `alpha` for all times: give a number.")
        first, *others = of_all_times.pop()
        if not first and any(others):
            raise InputError(
                "The first control's `alpha` is 0, so the others have no ratio to it: make it "
                "positive, or list another control first in `u`."
            )
        self._first = first or 1.0
        self._ratios = [1.0, *(alpha / self._first for alpha in others)]

    @contextmanager
    def _at(self, alpha: float) -> Iterator[Formulation[Result]]:
        """Yield the formulation for an alpha."""
        alphas = [ratio * alpha for ratio in self._ratios]
        with with_alphas(self._controls, alphas), self._running() as formulation:
            yield formulation

    def scale(self) -> float:
        """Return the alpha at which the controls go about half of their way."""
        with self._at(self._first) as formulation:
            factor = alpha_scale(formulation, self._request.initial)
        return factor * self._first

    @property
    def alpha_of_initial(self) -> float:
        """That of the solution which the user gave as `initial`; otherwise 0."""
        initial = self._request.initial
        return initial.alpha if isinstance(initial, BaseSolution) else 0.0

    def start_anew(self) -> None:
        """Let the next solve start from the user's `initial`."""
        self.last = self._produced = None

    def solve(self, alpha: float, progress: tuple[float, float]) -> Result:
        """Return the solution for an alpha, from the `last` one if there is any.

        The `progress` of its steps runs between these two numbers.
        """
        request, callback, (begin, end) = self._request, self._request.callback, progress

        def show(step: Step) -> None:
            assert callback is not None
            callback(replace(step, progress=min(begin + (end - begin) * step.progress, end)))

        if callback is not None:
            request = replace(request, callback=show)
        # No preconditioner that an earlier alpha has needed is forced on this one.
        settings = request.settings.for_new_solve()
        if self.last is not None:
            request = replace(request, initial=self.last)
            if request.method == "newton":  # No other keeps the subspace up to date.
                settings = replace(settings, previous=self._produced, far_start=False)
        try:
            with self._at(alpha) as formulation:
                run = Run(formulation, replace(request, settings=settings))
                self.last = solution = run.solve()
                self._produced = run.answer.produced_state, run.answer.produced_adjoint
        except ConvergenceError as error:
            raise ConvergenceError(f"At alpha = {alpha:.3g}: {error}", error.solution) from None
        return solution
