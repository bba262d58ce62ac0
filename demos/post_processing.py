"""Table 4 of Hinze and Vierling, arXiv:0912.0488: orders of convergence after post-processing.

A piecewise constant control converges at order 1. Two Newton steps from it restore order 2.
Each column is one alpha of the Dirichlet example.
"""

import dirichlet
import numpy as np
import paper

ALPHAS = {f"{alpha:.0e}": alpha for alpha in 10.0 ** -np.arange(9)}

if __name__ == "__main__":
    args = paper.arguments(__doc__, [2, 4, 8, 16, 32, 64, 128, 256])
    table = paper.Table({"n": "d", "h": ".2e"} | dict.fromkeys(ALPHAS, ".2f"))
    previous: dict[str, tuple[int, float]] = {}
    for n in args.sizes:
        msh = paper.unit_square(n)
        row = {"n": n, "h": np.sqrt(2) / n}
        for name, alpha in ALPHAS.items():
            problem, exact = dirichlet.example(msh, alpha)
            error = problem.solve(method="post-processing").control.l2_error(exact)
            row[name] = paper.order(previous.get(name), (n, error))
            previous[name] = n, error
        table.add(row)
