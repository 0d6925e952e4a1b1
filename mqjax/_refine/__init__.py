"""Refining a distribution by likelihood, with censoring."""
