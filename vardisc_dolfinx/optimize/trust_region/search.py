"""Hold a step of the model against the true cost: take it, correct it, or shorten it."""

import math
from typing import NamedTuple

import numpy as np

from ...linalg.scope import Scope
from ...parallel import anywhere
from ..settings import Settings
from .metric import Metric
from .reduced_cost import Point, ReducedCost, Trial
from .step import Step, Subproblem

#: A step is good if the cost falls by this share of what the model predicts.
GOOD = 0.75
# It is accepted at this share.
_ACCEPTED = 1e-2
# A step is tried at so many lengths.
_TRIALS = 6
# A correction has at most this share of its step's size, and cuts the gradient to this share.
_CORRECTION_SIZE, _CORRECTION_FORCING = 0.3, 0.1
# It is tried for a step that is to gain so many times the rounding of the cost.
_VISIBLE = 100


class Outcome(NamedTuple):
    """An accepted trial, the length of its step, and its descent as a share of the model's."""

    trial: Trial
    length: float
    ratio: float


def search(
    cost: ReducedCost, subproblem: Subproblem, step: Step, settings: Settings
) -> Outcome | None:
    """Return a trial along the step that lowers the cost; `None` if there is none."""
    point, t = subproblem.point, 1.0
    for _ in range(_TRIALS):
        predicted = step.descent(t)
        if predicted < 0:
            break
        trial = cost.trial(subproblem.end_of(t * step.d), t * step.state)
        descent = point.value - trial.value
        ratio = (descent + point.rounding) / (predicted + point.rounding or 1e-300)
        if t == 1 and ratio < GOOD and _may_have_left_a_valley(point, trial, predicted):
            corrected = _corrected(cost, trial, step, settings)
            corrected_ratio = (point.value - corrected.value) / predicted
            if corrected_ratio >= _ACCEPTED:
                return Outcome(corrected, t, corrected_ratio)
            cost.restore(point)
        elif ratio >= _ACCEPTED or descent == predicted:
            return Outcome(trial, t, ratio)
        # The minimum of the parabola through both values and the first slope.
        fall = max(-t * step.slope, 0.0)
        t *= float(np.clip(fall / (2 * (fall - descent)), 0.2, 0.5))
    return None


def _may_have_left_a_valley(point: Point, trial: Trial, predicted: float) -> bool:
    """Return whether a poor step is worth a correction. One that has run into bounds is not."""
    at_bound = (trial.x <= point.space.lower) | (trial.x >= point.space.upper)
    has_hit = anywhere(point.space.comm, (at_bound & (trial.x != point.x)).any())
    return not has_hit and trial.value < math.inf and predicted > _VISIBLE * point.rounding


def _corrected(cost: ReducedCost, trial: Trial, step: Step, settings: Settings) -> Trial:
    """Move the model to a trial, and return the result of a short step from there.

    Where parameters can make up for each other, the cost has a narrow valley that bends. A straight
    step climbs its wall, and this one leads back down.
    """
    point = cost.accept(trial)
    with Scope() as scope:
        metric = scope.own(Metric(point, settings.options))
        subproblem = Subproblem(point, metric, settings)
        gradient = metric.norm(subproblem.steepest.direction)
        correction = subproblem.solve(
            _CORRECTION_SIZE * metric.norm(step.d), _CORRECTION_FORCING * gradient
        )
    corrected = cost.trial(subproblem.end_of(correction.d), correction.state)
    return corrected if corrected.value < trial.value else trial._replace(change=0 * trial.change)
