"""Matrices and linear solvers on PETSc, for NumPy vectors of owned entries."""
