"""Convex problems on plain matrices, with their implicit derivatives. Nothing here knows of quantiles."""
