"""Table 3 of Hinze and Vierling, arXiv:0912.0488: the Dirichlet example with alpha = 1e-7.

Undamped Newton steps cycle here. The paper damps them by Armijo's rule; the last column shows
how many steps the default method takes, which searches on the dual function.
"""

from functools import partial

from vardisc_dolfinx.demo_tools import cli, paper

PAPER_L2 = {
    2: 1.1230e-1, 4: 3.8398e-2, 8: 9.8000e-3, 16: 1.7134e-3, 32: 4.0973e-4, 64: 8.2719e-5,
    128: 2.0605e-5, 256: 4.7280e-6, 512: 1.1720e-6,
}  # fmt: skip

if __name__ == "__main__":
    args = cli.arguments(__doc__, list(PAPER_L2))
    example = partial(paper.dirichlet_example, alpha=1e-7)
    paper.error_table(example, args, PAPER_L2, compare=True, method="armijo", initial=1.0)
