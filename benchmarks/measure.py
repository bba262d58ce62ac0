"""Time one case in this process, and print the figures as JSON.

Usage: measure.py CASE '{"n": 64}', or measure.py row '{"name": "P1"}'. A first run on a small mesh
compiles the forms.
"""

import contextlib
import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

if sys.argv[1].startswith("adjoint"):  # With the binary wheel, h5py loads only before DOLFINx.
    with contextlib.suppress(ImportError):
        import h5py  # noqa: F401

from mpi4py import MPI

import cases
import design
import numpy as np
import peers
import problems
import sizes
from example import Example

import vardisc_dolfinx as vd
from vardisc_dolfinx.controls.combined import ControlMap, ControlValues
from vardisc_dolfinx.controls.discretize import DiscreteAmplitudes, DiscreteField
from vardisc_dolfinx.controls.field_derivative import FieldDerivative

# All work on the control: the assembly of its coupling, and all that the steps do with it.
WORK = {
    "coupling": {kind: ["read", "recoupled"] for kind in (DiscreteField, DiscreteAmplitudes)},
    "cuts": {
        ControlMap: ["at", "error_bound"],
        ControlValues: ["derivative", "coefficients"],
        FieldDerivative: ["__call__", "assembled", "gram_change"],
    },
}
ROWS = problems.ROWS | design.ROWS
spent, running = dict.fromkeys(WORK, 0.0), []


def clocked(function: Callable[..., Any], account: str) -> Callable[..., Any]:
    """The function, with its time added to an account unless another one is running."""

    def wrapper(*args: Any) -> Any:
        running.append(time.process_time())
        result, started = function(*args), running.pop()
        spent[account] += 0.0 if running else time.process_time() - started
        return result

    return wrapper


def megabytes() -> float:
    """The peak memory of this process so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def compile_forms(name: str) -> None:
    """Run a row and its unit on a small mesh."""
    make, size = ROWS[name]
    small = make(**size | {"n": 3 if size.get("dim") == 3 else 8})
    small.build().solve(initial=small.initial)
    small.unit()


def measure_large(name: str, forward: bool = False, **other: Any) -> dict[str, Any]:
    """A row's wall time, and what all ranks add to their memory from making the mesh on.

    The `forward` solve comes first, so that its own peak can be seen.
    """
    comm, (make, size) = MPI.COMM_WORLD, ROWS[name]
    compile_forms(name)
    idle, row = comm.allreduce(megabytes()), make(**size | other)
    if forward:
        row.unit()
    before, started = comm.allreduce(megabytes()) - idle, time.perf_counter()
    figures = cases.counts(row.build().solve()) | {"seconds": time.perf_counter() - started}
    return figures | {"MB": comm.allreduce(megabytes()) - idle, "forward MB": before}


def measure_row(name: str, **other: Any) -> dict[str, Any]:
    """One row of the range of problems, in CPU time, perhaps at an `other` size."""
    make, size = ROWS[name]
    compile_forms(name)
    for account, owners in WORK.items():
        for owner, method in ((owner, m) for owner, methods in owners.items() for m in methods):
            setattr(owner, method, clocked(getattr(owner, method), account))
    idle, row = megabytes(), make(**size | other)
    started, wall = time.process_time(), time.perf_counter()
    solution = row.build().solve(initial=row.initial)
    figures = cases.counts(solution) | spent | {"objective": solution.objective}
    figures |= {"seconds": time.process_time() - started, "wall": time.perf_counter() - wall}
    figures |= {"MB": megabytes(), "added MB": megabytes() - idle, "alpha": size["alpha"]}
    return figures | {"unknowns": row.unknowns, "unit": min(row.unit(), row.unit())}


def measure_estimate(name: str) -> dict[str, Any]:
    """The CPU times of a row's solve and of its estimate."""
    make, size = problems.ROWS[name]
    for n in (3 if size.get("dim") == 3 else 8, size["n"]):
        started = time.process_time()
        problem = make(**size | {"n": n}).build()
        solution, solved = problem.solve(), time.process_time()
        problem.estimate(solution)
    return {"seconds": solved - started, "estimate": time.process_time() - solved}


def measure_write(name: str) -> dict[str, Any]:
    """The CPU times of a row's solve and of its `write`, and the size of the files."""
    make, size = problems.ROWS[name]
    for n in (3 if size.get("dim") == 3 else 8, size["n"]):
        row = make(**size | {"n": n})
        with tempfile.TemporaryDirectory() as folder:
            started = time.process_time()
            solution, solved = row.build().solve(), time.process_time()
            solution.write(folder)
            figures = {"seconds": solved - started, "write": time.process_time() - solved}
            figures["MB"] = sum(file.stat().st_size for file in Path(folder).iterdir()) / 2**20
    return figures


def measure_path(name: str, n: int, decades: int) -> dict[str, Any]:
    """The PDE solves of ten alphas over some decades, and of the smallest alone."""
    make, size = ROWS[name]
    row = make(**size | {"n": n})
    path = row.build().path(size["alpha"] * np.logspace(decades, 0, 10))
    solutions = row.build().solve(), *path
    alone, *each = (sum(step.pde_solves for step in s.history) for s in solutions)
    return {"alone": alone, "solves": sum(each)}


def measure_adapt(tol: float) -> dict[str, Any]:
    """The CPU time of `adapt` without its estimates, and of one solve on its last mesh."""
    sys.path.append(str(Path(__file__).parents[1] / "demos"))
    import corner

    vd.adapt(corner.build, corner.l_shape(2), tol=1e-2)
    vd.ControlProblem.estimate = clocked(vd.ControlProblem.estimate, "estimates")
    spent["estimates"], started = 0.0, time.process_time()
    solution = vd.adapt(corner.build, corner.l_shape(2), tol=tol)
    loop, started = time.process_time() - started - spent["estimates"], time.process_time()
    corner.build(solution.state.function_space.mesh).solve()
    return {"seconds": time.process_time() - started, "loop": loop}


def measure_trajectories(steps: int) -> dict[str, Any]:
    """What a linear problem in time adds to the peak memory, in trajectories of its state."""
    problems.heat(64, 1e-3, steps=2).build().solve()
    row, before = problems.heat(64, 1e-3, steps), megabytes()
    row.build().solve()
    return {"trajectories": (megabytes() - before) * 2**20 / (8 * steps * row.unknowns)}


def measure_size(many: str, count: int) -> dict[str, Any]:
    """A small mesh with many steps, sensors or amplitudes, in wall time with its compilation."""
    sizes.build(many, 3).solve()
    started = time.perf_counter()
    figures = cases.counts(sizes.build(many, count).solve())
    return figures | {"seconds": time.perf_counter() - started, "MB": megabytes()}


def measure(name: str, size: dict[str, Any]) -> dict[str, Any]:
    """One way to solve the paper's example, in wall time."""
    case, comm = getattr(cases, name, None) or getattr(peers, name), MPI.COMM_WORLD
    case(Example(**size | {"n": 3}))()
    example = Example(**size)
    work = case(example)
    comm.Barrier()
    started = time.perf_counter()
    control, figures = work()
    comm.Barrier()
    figures |= {"seconds": time.perf_counter() - started, "MB": comm.allreduce(megabytes())}
    return figures | ({} if control is None else {"error": example.error(control)})


if __name__ == "__main__":
    case, arguments = sys.argv[1], json.loads(sys.argv[2])
    special = {"row": measure_row, "trajectories": measure_trajectories, "write": measure_write}
    special |= {"estimate": measure_estimate, "adapt": measure_adapt, "size": measure_size}
    special |= {"adjoint inverse": design.adjoint, "large": measure_large, "path": measure_path}
    if case == "names":
        result = {"names": list(ROWS)}
    else:
        result = special[case](**arguments) if case in special else measure(case, arguments)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
