"""Whole problems drawn at random. Each has a time limit, so that a hang fails."""

import os
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from drawn import Case, Draw, Units, strategy
from helpers import WORLD
from hypothesis import HealthCheck, Phase, given, seed, settings
from optimality import Trajectory, assert_optimal

import vardisc_dolfinx as vd

QUICK, ALL = 1, int(os.environ.get("VARDISC_SEEDS", "10"))
DRAWS_PER_SEED = 4


def size(case, solution):
    """The control's norm without dimensions."""
    each = solution.control if case.times and not case.stationary else [solution.control]
    norms = [np.linalg.norm(u) if isinstance(u, np.ndarray) else u.norm() for u in each]
    return np.linalg.norm(norms) * np.sqrt(case.per_size) / case.units.control


def binding_limits(case):
    """Bounds that a constant control obeys, and that the free optimum tends to break."""
    free, bounds = Trajectory(case, case.solve()).extremes(), (case.u.lower, case.u.upper)
    case.u.lower = case.u.upper = np.clip(0.4, *bounds)
    safe = Trajectory(case, case.solve()).extremes()
    case.u.lower, case.u.upper = bounds
    between = (free + safe) / 2
    return [min(safe[0], between[0]) - 1e-3, max(safe[1], between[1]) + 1e-3]


def check(draw, units):
    """The answer is optimal, and the same in other units, by another solver, and on all ranks."""
    if draw.constraint == "state":  # Bounds at nodes need a nodal basis.
        draw = replace(draw, variant="gll_warped")
    plain, other = Case(draw, Units(), MPI.COMM_SELF), Case(draw, units, WORLD)
    limits = None if draw.constraint == "none" else binding_limits(plain)
    try:
        found = other.solve(limits)
    except vd.VardiscError as error:
        # A solver that the user names may be too weak, and then the error must say so.
        assert units.solver not in ("default", "mumps")
        assert "petsc_options" in str(error)
        return
    expected = plain.solve(limits)
    convex = not draw.cubic and draw.kind not in ("coefficient", "robin")
    assert found.certified == (convex and not limits)
    assert found.objective / units.cost == pytest.approx(expected.objective, rel=1e-7)
    assert size(other, found) == pytest.approx(size(plain, expected), rel=1e-5, abs=1e-7)
    if WORLD.size == 1:
        assert_optimal(plain, expected, limits)
        assert_optimal(other, found, limits)


@pytest.mark.timeout(1200)  # One seed is several whole problems.
@pytest.mark.parametrize(
    "number", [pytest.param(n, marks=[pytest.mark.long] * (n >= QUICK)) for n in range(ALL)]
)
def test_drawn_problems(number):
    # All ranks must take the same draws, so there is no shrinking and no database.
    @seed(number)
    @settings(
        max_examples=DRAWS_PER_SEED + 1,
        phases=[Phase.generate],
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(strategy(Draw), strategy(Units))
    def run(draw, units):
        if (draw, units) != (Draw(), Units()) or not number:  # Every seed starts with this one.
            check(*WORLD.bcast((draw, units)))

    run()
