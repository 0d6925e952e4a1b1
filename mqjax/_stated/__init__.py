"""Distributions from other evidence than samples: stated quantiles, and the counts of a histogram."""
