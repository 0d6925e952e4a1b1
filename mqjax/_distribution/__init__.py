"""The distribution: evaluation, inversion and functionals. Nothing here knows of data."""
