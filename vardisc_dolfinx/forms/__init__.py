"""UFL forms: check them, restate them, fix their quadrature rules, compile and assemble them."""
