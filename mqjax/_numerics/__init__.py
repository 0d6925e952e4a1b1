"""Mathematics only: special functions, levels, roots, quadrature and factorisations."""
