"""`python -m vardisc_dolfinx.precompile` compiles the cuts, so that no solve waits for that."""

import basix

from .quadrature.element import lagrange
from .quadrature.warm_up import warm_up

if __name__ == "__main__":
    for cell in ("point", "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"):
        for degree in (1, 2):
            for weight_degree in (0, 1):
                warm_up(lagrange(basix.CellType[cell], degree), weight_degree)
