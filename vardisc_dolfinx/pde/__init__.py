"""From UFL to state and adjoint operators on PETSc."""
