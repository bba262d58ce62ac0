"""Cut reference cells along level sets. Arrays in, arrays out; no DOLFINx, PETSc or MPI.

A *field* is one polynomial on each of `n` cells, stored as nodal values of shape `(nodes, n)`.
Either axis may have length 1: the field is then constant on each cell, or the same on all.
A *level* `(i, j)` is the difference of fields `i` and `j`; cells are cut where it is zero.
"""
