"""Table 4 of Hinze and Vierling, arXiv:0912.0488: orders of convergence after post-processing.

A piecewise constant control converges at order 1. Two Newton steps from it restore order 2.
Each column is one alpha of the Dirichlet example.
"""

import numpy as np

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli, paper

ALPHAS = {f"{alpha:.0e}": alpha for alpha in 10.0 ** -np.arange(9)}

if __name__ == "__main__":
    args = cli.arguments(__doc__, [2, 4, 8, 16, 32, 64, 128, 256])
    table = cli.Table({"n": "d", "h": ".2e"} | dict.fromkeys(ALPHAS, ".2f"), args.output)
    errors: dict[str, list[tuple[int, float]]] = {name: [] for name in ALPHAS}
    for n in args.sizes:
        msh = paper.unit_square(n)
        for name, alpha in ALPHAS.items():
            problem, exact = paper.dirichlet_example(msh, alpha)
            solution = problem.solve(method="post-processing")
            errors[name].append((n, solution.control.l2_error(exact)))
        orders = [paper.order(e[-2], e[-1]) if len(e) > 1 else None for e in errors.values()]
        table.add(n, np.sqrt(2) / n, *orders)
    if args.output:
        cli.save(solution, args.output)
        curves = {f"alpha = {name}": [error for _, error in e] for name, e in errors.items()}
        vd.plot_convergence(table.column("h"), curves, args.output / "convergence.png")
