"""Time one case in this process, and print the figures as JSON.

Usage: measure.py CASE '{"n": 64}'. A first run on a small mesh compiles the forms.
"""

import contextlib
import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

if sys.argv[1] == "adjoint":  # With the binary wheel, h5py loads only before DOLFINx.
    with contextlib.suppress(ImportError):
        import h5py  # noqa: F401

from mpi4py import MPI

import cases
import peers
from example import Example

from vardisc_dolfinx.controls.combined import Controls, ControlValues

CUTS = {Controls: ("at", "cost", "given"), ControlValues: ("derivative", "error_bound")}
cut_seconds = [0.0]


def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with its time counted as cut quadrature."""

    def wrapper(*args: Any) -> Any:
        started = time.perf_counter()
        result = function(*args)
        cut_seconds[0] += time.perf_counter() - started
        return result

    return wrapper


def measure(name: str, size: dict[str, Any]) -> dict[str, Any]:
    """The figures of one case."""
    case, comm = getattr(cases, name, None) or getattr(peers, name), MPI.COMM_WORLD
    case(Example(**size | {"n": 4}))()
    for owner, methods in CUTS.items():
        for method in methods:
            setattr(owner, method, clocked(getattr(owner, method)))
    example = Example(**size)
    work = case(example)
    comm.Barrier()
    started = time.perf_counter()
    control, figures = work()
    comm.Barrier()
    figures |= {"seconds": time.perf_counter() - started, "cut seconds": cut_seconds[0]}
    figures["MB"] = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024
    return figures | ({} if control is None else {"error": example.error(control)})


if __name__ == "__main__":
    result = measure(sys.argv[1], json.loads(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
