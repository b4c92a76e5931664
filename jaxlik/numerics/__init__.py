"""Small linear algebra, root finding, quadrature and samplers."""
