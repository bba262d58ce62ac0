"""Integrate a clipped polynomial, by cutting reference cells along its kinks.

Arrays in, arrays out; no DOLFINx, PETSc or MPI. The words used in this folder are these.

- A *nodal array* holds one polynomial on each of `n` cells, as its values at the nodes of an
  `Element`, with shape `(nodes, n)`. Either axis may have length 1: the function is then constant
  on each cell, or the same on all.
- A *level* `(i, j)` is the difference of functions `i` and `j` of a list, such as q and a bound.
  Cells are cut where it is zero.
- A cell is *whole* if the clipped function is one polynomial on it, and *cut* otherwise.
- The *sets* of a control are where it is at its lower bound, inactive, at its upper bound, or held
  at zero by sparsity. A *label* is the number of a set.
- A *kernel* is a function that Numba compiles. It cannot allocate, so its caller passes `work`
  arrays.

Start reading at `clipped`. It integrates whole cells by `whole`, and cut ones by `pieces` with the
rules of `cuts`. Those come from `planar` for linear levels, and else from `curved`, which uses
`bernstein`, `halving` and `lines`. `tables` evaluates polynomials at their points. Linear simplices
with a constant weight need no rule, and go to `linear_pieces`.
"""
