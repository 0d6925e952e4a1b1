"""Pytree base, special functions, root finding, quadrature and sorting. Nothing here knows of quantile mixtures."""
