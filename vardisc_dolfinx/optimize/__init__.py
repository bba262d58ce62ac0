"""The optimization algorithms. They work on vectors and operators, and know no forms and no cells.

The control u(p) of an adjoint p produces the state y(u) and the adjoint p(u). Semismooth Newton
solves p = p(u(p)). With S = K⁻¹ and H = SᵀM S, and with -D as the derivative of the load B u(p),
its matrix is I + H D. SQP and the augmented Lagrangian method stand around it: see nested.py.
"""
