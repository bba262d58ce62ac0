"""The algorithms for a problem that is not linear-quadratic, one inside another.

Newton's method solves a linear-quadratic `Model`. SQP stands around it, and gives it the models of
a `NonlinearModel`. With constraints, the augmented Lagrangian method stands around SQP.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..arrays import Array
from ..controls.combined import ControlMap
from ..parallel import anywhere
from .augmented_lagrangian import AugmentedLagrangian
from .iterate import Iterate
from .model import NonlinearModel
from .nodal_bounds import NodalBounds
from .report import Observer, Report
from .settings import Settings
from .sqp import SQP, Start


class NestedSolver:
    """One run of SQP, inside the augmented Lagrangian method if there are `bounds`."""

    def __init__(
        self,
        model: NonlinearModel,
        control_map: ControlMap,
        read_controls: Callable[[], ControlMap],
        bounds: Sequence[NodalBounds],
        gaps_of: Callable[[Iterate], list[Array]],
    ) -> None:
        """`control_map` is that of the first guess. The rest is as for `AugmentedLagrangian`."""
        self._model = model
        self._fingerprint = control_map.fingerprint()
        # B changes with the state only if a control multiplies it.
        self._read_controls = read_controls if model.bilinear else lambda: control_map
        self._outer = None
        if bounds:
            self._outer = AugmentedLagrangian(model, self._read_controls, bounds, gaps_of)

    def resumed_start(self, settings: Settings) -> Start | None:
        """Return the point at which an earlier run stopped, if this one can go on from there.

        SQP may have stopped between two controls. Such a point needs their bounds and their cost.
        """
        last = settings.restart.sqp
        if last is None or last.controls is None:
            return None
        if anywhere(self._model.quadratic.comm, last.fingerprint != self._fingerprint):
            return None
        return Start(last.controls, last.control_cost, last.adjoint)

    def __call__(self, start: Start, settings: Settings, observe: Observer) -> Iterate:
        """Return the last iterate, which belongs to the model as it is left."""

        def relay(report: Report) -> None:
            assert report.restart.sqp is not None
            sqp = replace(report.restart.sqp, fingerprint=self._fingerprint)
            observe(replace(report, restart=replace(report.restart, sqp=sqp)))

        if self._outer is not None:
            return self._outer(start, settings, relay)
        return SQP(self._model, self._read_controls)(start, settings, relay)[0]

    def multipliers(self, iterate: Iterate) -> list[Array]:
        """Return each constraint's multipliers, for the iterate that was reported last."""
        return [] if self._outer is None else self._outer.multipliers(iterate)
