"""Sequential quadratic programming (SQP), for nonlinear problems with undiscretized controls."""
