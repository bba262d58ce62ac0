"""Semismooth Newton on operators; it knows no forms and no cells.

With S = K⁻¹ and H = SᵀM S, the control u(p) of an adjoint p produces the state y(u) and the
adjoint p(u). We solve p = p(u(p)). The derivative of B u(p) is -D.
"""
