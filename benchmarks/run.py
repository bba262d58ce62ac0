"""Run the benchmarks, one process at a time, and print each ratio beside its target."""

import argparse
import json
import subprocess
import sys
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
SHOWN = ("seconds", "MB", "error", "bound", "steps", "solves", "converged", "objective")


@cache
def run(case: str, ranks: int = 1, timeout: float | None = None, **size: Any) -> Figures:
    """Measure a case in a new process, so that the peak memory is its own."""
    command = [sys.executable, str(Path(__file__).with_name("measure.py")), case, json.dumps(size)]
    launcher = [ARGS.mpirun, "-n", str(ranks)] if ranks > 1 else []
    output = subprocess.run(
        [*launcher, *command], check=True, stdout=subprocess.PIPE, text=True, timeout=timeout
    )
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


def speed() -> None:
    """The range of problems, in units of one plain forward solve, as a table for the docs."""
    for name in run("names")["names"]:
        r = run("row", name=name)
        alpha = f"{r['alpha']:.0e}" if r["alpha"] else 0
        print(
            f"| {name} | {r['unknowns']:,} | {alpha} | {r['seconds'] / r['unit']:.1f} | "
            f"{r['seconds']:.1f} | {r['steps']} | {r['solves']} | "
            f"{r['cuts'] / r['seconds']:.0%} | {r['coupling'] / r['seconds']:.0%} | "
            f"{r['MB']:.0f} |",
            flush=True,
        )


def plot(runs: dict[str, list[Figures]], name: str) -> None:
    """Error against time, by another process: one that has started MPI should launch no mpirun."""
    curves = [{k: [r[key] for r in rs] for k, rs in runs.items()} for key in ("seconds", "error")]
    arguments = f"*{curves!r}, {str(ARGS.output / name)!r}, order=[], xlabel='seconds'"
    code = f"import vardisc_dolfinx as vd; vd.plot_convergence({arguments})"
    subprocess.run([sys.executable, "-c", code], check=True)


def scaling() -> None:
    """Ten times the unknowns."""
    sizes = {"P1, small alpha": (220, 696), "Stokes": (32, 101), "heat": (50, 160)}
    for name, (few, many) in sizes.items():
        small, large = (run("row", name=name, n=n) for n in (few, many))
        factor = max(15, ratio(large, small, "unit"))
        report(f"{name}, ten times the unknowns, time", ratio(large, small), "<=", factor)
        report(f"{name}, ten times the unknowns, memory", ratio(large, small, "added MB"), "<=", 12)


def ranks() -> None:
    """The speed-up on two ranks, and the memory on one, for fine meshes."""
    targets = {
        ("P1, 3D", 56): (1.7, 1.6),
        ("P1, small alpha", 768): (1.5, 1.4),
        ("heat", 192): (1.2, None),
    }
    for (name, n), (speed_up, times_forward) in targets.items():
        one, two = (run("large", count, name=name, n=n, forward=True) for count in (1, 2))
        report(f"{name}, speed-up on 2 ranks", ratio(one, two), ">=", speed_up)
        if times_forward is None:
            report(f"{name}, MB", one["MB"], "<=", 300)
        else:
            memory = one["MB"] / one["forward MB"]
            report(f"{name}, memory over the forward solve's", memory, "<=", times_forward)


def large() -> None:
    """Two million unknowns, and 2,000 steps. This needs 12 GB."""
    run("large", 2, name="P1, 3D", n=126)
    run("large", 2, name="heat", n=96, steps=2000)


def budget() -> None:
    """A nonlinear problem whose matrices fit into `matrix_megabytes`, and then far from it."""
    runs = [run("large", name="cubic, in time", n=32, steps=steps) for steps in (200, 2000)]
    report("ten times the steps, time", ratio(runs[1], runs[0]), "<=", 13)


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


def adaptive() -> None:
    """The estimate against the solve, and the adaptive loop against a solve on its last mesh."""
    for name in ("P1", "P1, small alpha", "P2", "Stokes"):
        r = run("estimate", name=name)
        report(f"{name}, estimate over solve", r["estimate"] / r["seconds"], "<=", 3)
    r = run("adapt", tol=2e-4)
    report("a corner, the loop over its last solve", r["loop"] / r["seconds"], "<=", 5)


def output() -> None:
    """Writing the files for ParaView, against the solve."""
    for name in ("P1, gmsh", "P2", "P1, 3D, gmsh", "heat"):
        r = run("write", name=name)
        report(f"{name}, write over solve", r["write"] / r["seconds"], "<=", 0.5)


def paths() -> None:
    """The PDE solves of ten alphas over those of the smallest alone, as a table for the docs."""
    sizes = {"P1, small alpha": 48, "P2": 16, "P1, 3D": 10, "boundary control": 48, "Stokes": 12}
    sizes |= {"sensors": 48, "convection": 48, "heat, final cost": 16, "heated wall": 16}
    for name, n in (sizes | {"budget": 24, "cubic": 24, "Lavrentiev": 24}).items():
        runs = [run("path", name=name, n=n, decades=decades) for decades in (7, 4, 2)]
        ratios = " | ".join(f"{r['solves'] / r['alone']:.1f}" for r in runs)
        print(f"| {name} | {n} | {runs[0]['alone']} | {ratios} |", flush=True)


def sizes() -> None:
    """Many steps, sensors and amplitudes. The time is to grow like the number of steps."""
    for ranks in (1, 2):
        few, many = (run("size", ranks, many="steps", count=count) for count in (500, 5000))
        report(f"ten times the steps on {ranks} rank(s), time", ratio(many, few), "<=", 13)
    for many, count in {"linear steps": 50_000, "sensors": 200_000, "amplitudes": 1000}.items():
        run("size", many=many, count=count)


def race(peer: str, ours: Figures, **problem: Any) -> str:
    """The peer's time to twice our error, over ours. It gives up at 15 times ours."""
    run(peer, n=4, **problem)  # This compiles the forms.
    for n in (128, 256, 512):
        try:
            theirs = run(peer, timeout=15 * ours["seconds"] + 4, n=n, **problem)
        except subprocess.TimeoutExpired:
            break
        if not theirs["converged"]:
            return "fails"
        if theirs["error"] <= 2 * ours["error"]:
            return f"{ratio(theirs, ours):.1f}"
        if ratio(theirs, ours) > 15 / 4:  # The next mesh has four times the unknowns.
            break
    return "over 15"


def peers() -> None:
    """Against a coupled SNES, dolfinx-adjoint and IPOPT, as a table for the docs.

    The last column has IPOPT's time and error on our mesh, over ours.
    """
    for kind, alpha in product(("diffusion", "convection", "boundary"), (1e-2, 1e-6)):
        ours = run("ours", n=128, kind=kind, alpha=alpha)
        ratios = [race(peer, ours, kind=kind, alpha=alpha) for peer in ("snes", "adjoint", "ipopt")]
        own = f"{kind} | {alpha:.0e} | {ours['error']:.1e} | {ours['seconds']:.2f}"
        same = run("ipopt", n=128, kind=kind, alpha=alpha)
        ratios.append(f"{ratio(same, ours):.1f}, {ratio(same, ours, 'error'):.0f}")
        print("|", own, "|", " | ".join(ratios), "|", flush=True)


def inverse() -> None:
    """The time of dolfinx-adjoint to come near our objective, over that of our whole solve."""
    shares = 1e-2, 1e-4
    run("adjoint inverse", n=8, levels=(0.0,), limit=0.0)  # This compiles the forms.
    for n in (40, 80):
        ours = run("row", name="conductivity", n=n)
        levels = tuple((1 + share) * ours["objective"] for share in shares)
        theirs = run("adjoint inverse", n=n, levels=levels, limit=40 * ours["seconds"])
        cells = ["over 40" if t is None else f"{t / ours['seconds']:.1f}" for t in theirs["times"]]
        print(f"| {n} | {ours['seconds']:.1f} |", " | ".join(cells), "|", flush=True)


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


GROUPS = {
    group.__name__: group
    for group in (
        *(speed, orders, memory, scaling, ranks, large, budget),
        *(adaptive, output, paths, traffic, peers, inverse, sizes),
    )
}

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
