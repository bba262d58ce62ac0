"""Make a solution of a file, and compare what it claims with what the present data gives."""

import math
from dataclasses import replace
from typing import Generic, NamedTuple

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..formulation.base import SAME_DATA, Formulation
from ..formulation.initial import Initial
from ..formulation.solutions import Result
from ..io import solution_file
from ..io.paths import PathLike
from ..optimize.restart import RestartState
from ..results.estimate import Estimate
from ..results.history import decode_history
from ..results.solution import BaseSolution


class Restored(NamedTuple, Generic[Result]):
    """A stored solution, twice.

    Attributes:
        stored: It has the file's numbers, such as the objective and the verdict.
        present: It has the numbers that the present data gives for the file's vectors.
    """

    stored: Result
    present: Result


def same_controls(stored: BaseSolution, present: BaseSolution) -> bool:
    """Return whether one adjoint gives controls of the same norm and cost now as it did then."""
    then = stored._record.control_norm, stored._record.control_cost
    now = present._record.control_norm, present._record.control_cost
    return stored._alpha == present._alpha and bool(np.allclose(now, then, SAME_DATA, 0))


def same_objective(stored: BaseSolution, present: BaseSolution) -> bool:
    """Return whether the objective is the same now as it was then."""
    return math.isclose(stored.objective, present.objective, rel_tol=SAME_DATA)


def read_file(formulation: Formulation[Result], path: PathLike) -> solution_file.SolutionFile:
    """Return the contents of a file. Raise unless it is one for this kind of problem."""
    system, controls = formulation.system, formulation.control_layouts
    description = formulation.description()
    return solution_file.read(path, description, system.layout, system.assembler.free, controls)


def restore(formulation: Formulation[Result], file: solution_file.SolutionFile) -> Restored[Result]:
    """Return a file's solution. Its controls are those that the present data gives its adjoint."""
    present = formulation.restored(file.record, decode_history(file.history))
    estimate = None if file.estimate is None else Estimate(*file.estimate)
    stored = replace(
        formulation.solutions.with_estimate(present, estimate),
        objective=file.objective,
        certified=file.certified,
        converged=file.converged,
        violation=file.violation,
        _alpha=file.alpha,
        _alpha_is_chosen=file.chosen_alpha is not None,
        _record=file.record,
        _restart_signature=None if file.record.restart is None else formulation.restart_signature(),
    )
    return Restored(stored, present)


def restart_state(formulation: Formulation[Result], initial: Initial) -> RestartState:
    """Return the state of an unfinished run of the present problem; for any other start, none."""
    if not isinstance(initial, BaseSolution) or initial._record.restart is None:
        return RestartState()
    matches = initial._restart_signature == formulation.restart_signature()
    if not formulation.comm.allreduce(matches, MPI.LAND):
        return RestartState()
    try:
        present = formulation.restored(initial._record, initial.history)
        same_cost = same_objective(initial, present) or _has_raised_cost(formulation, initial)
        if (
            same_controls(initial, present)
            and same_cost
            and formulation.can_resume(initial._record)
        ):
            return initial._record.restart
    except InputError:  # The forms are not finite at the old state, or the solve will say what is.
        pass
    return RestartState()


def _has_raised_cost(formulation: Formulation[Result], stored: BaseSolution) -> bool:
    """Return whether a solution, just restored, has the objective for its continuation's alpha.

    Release 0.2.0 stored that one, and not the objective for the user's alpha.
    """
    record, model = stored._record, formulation.model
    if record.restart is None or record.restart.continuation is None:
        return False
    objective = model.cost(model.zeros()) + record.control_cost
    return math.isclose(stored.objective, objective, rel_tol=SAME_DATA)
