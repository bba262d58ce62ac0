"""Run the benchmarks, one process at a time, and print each ratio beside its target."""

import argparse
import json
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
SHOWN = ("seconds", "MB", "error", "bound", "steps", "solves", "converged")


@cache
def run(case: str, ranks: int = 1, **size: Any) -> Figures:
    """Measure a case in a new process, so that the peak memory is its own."""
    command = [sys.executable, str(Path(__file__).with_name("measure.py")), case, json.dumps(size)]
    launcher = [ARGS.mpirun, "-n", str(ranks)] if ranks > 1 else []
    output = subprocess.run([*launcher, *command], check=True, stdout=subprocess.PIPE, text=True)
    figures = json.loads(output.stdout.splitlines()[-1])
    shown = ", ".join(f"{key} {figures[key]:.4g}" for key in SHOWN if key in figures)
    print(f"    {case} {size}, {ranks} rank(s): {shown}", flush=True)
    return figures


def report(name: str, value: float, relation: str, target: float) -> None:
    """Print a ratio, and whether it meets its target."""
    met = value <= target if relation == "<=" else value >= target
    print(
        f"{name}: {value:.3g} (target {relation} {target:g}{'' if met else ', MISSED'})", flush=True
    )


def ratio(a: Figures, b: Figures, key: str = "seconds") -> float:
    """a over b."""
    return a[key] / b[key]


def first_below(case: str, error: float, sizes: list[int], **size: Any) -> Figures:
    """The run on the first mesh that reaches `error`."""
    return next(r for n in sizes if (r := run(case, n=n, **size))["error"] <= error)


def speed() -> None:
    """The range of problems, in units of one plain forward solve, as a table for the docs."""
    rows = {name: run("row", name=name) for name in run("names")["names"]}
    for name, r in rows.items():
        print(
            f"| {name} | {r['unknowns']:,} | {r['alpha']:.0e} | {r['seconds'] / r['unit']:.1f} | "
            f"{r['seconds']:.1f} | {r['steps']} | {r['solves']} | "
            f"{r['cuts'] / r['seconds']:.0%} | {r['coupling'] / r['seconds']:.0%} | "
            f"{r['MB']:.0f} |"
        )


def plot(runs: dict[str, list[Figures]], name: str) -> None:
    """Error against time, by another process: one that has started MPI should launch no mpirun."""
    curves = [{k: [r[key] for r in rs] for k, rs in runs.items()} for key in ("seconds", "error")]
    arguments = f"*{curves!r}, {str(ARGS.output / name)!r}, order=[], xlabel='seconds'"
    code = f"import vardisc_dolfinx as vd; vd.plot_convergence({arguments})"
    subprocess.run([sys.executable, "-c", code], check=True)


def scaling() -> None:
    """Ten times the unknowns, and two ranks."""
    for dim, sizes in ((2, (512, 1620)), (3, (45, 99))):
        small, large = (run("ours", n=n, dim=dim, alpha=1e-3) for n in sizes)
        report(f"{dim}D, ten times the unknowns, time", ratio(large, small), "<=", 15)
        report(f"{dim}D, ten times the unknowns, memory", ratio(large, small, "MB"), "<=", 12)
    for dim, n in ((2, 1000), (3, 99)):
        one, two = run("ours", n=n, dim=dim, alpha=1e-3), run("ours", 2, n=n, dim=dim)
        report(f"{n}^{dim}, speed-up on 2 ranks", ratio(one, two), ">=", 1.4)


def orders() -> None:
    """Error against time for degrees 1, 2 and 3 in 3D."""
    sizes = {1: [8, 16, 32, 64], 2: [4, 8, 12, 16, 20], 3: [3, 5, 8, 10]}
    runs = {f"P{k}": [run("ours", n=n, dim=3, degree=k) for n in ns] for k, ns in sizes.items()}
    plot(runs, "orders.png")


def memory() -> None:
    """The memory of a problem in time."""
    for steps in (100, 1000):
        figure = run("trajectories", steps=steps)["trajectories"]
        report(f"64^2, {steps} steps, memory in state trajectories", figure, "<=", 12)


def peers() -> None:
    """Against dolfinx-adjoint and a hand-written SNES, with a plot of error against time."""
    sizes = [32, 64, 128, 256]
    names = {"ours": "vardisc_dolfinx", "snes": "hand-written SNES", "adjoint": "dolfinx-adjoint"}
    runs = {name: [run(case, n=n) for n in sizes] for case, name in names.items()}
    slow, fast = (first_below(case, 3e-4, [*sizes, 512]) for case in ("adjoint", "ours"))
    report("error 3e-4, against dolfinx-adjoint", ratio(slow, fast), ">=", 30)
    report("256^2, against SNES", ratio(run("snes", n=256), run("ours", n=256)), ">=", 6)
    for case in names:
        run(case, n=64, alpha=1e-7)
    plot(runs, "peers.png")


def traffic() -> None:
    """Communication of one rank of two, set-up included, divided by the Newton steps."""
    for alpha in (1e-3, 1e-7):
        figures = run("traffic", 2, n=256, alpha=alpha)
        keys = (
            "cg",
            "solves",
            "our reductions",
            "ghost updates",
            "PETSc messages",
            "PETSc reductions",
        )
        print(
            f"alpha = {alpha:g}, per step:",
            *(f"{k} {figures[k] / figures['steps']:.1f};" for k in keys),
        )


GROUPS = {group.__name__: group for group in (speed, orders, memory, scaling, traffic, peers)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)} (default: all)")
    parser.add_argument("--mpirun", default="mpirun")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    ARGS = parser.parse_args()
    if unknown := set(ARGS.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    for name, group in GROUPS.items():
        if name in (ARGS.groups or GROUPS):
            group()
