"""Fitting a stated basis. `pipeline.py` takes one series through the stages, and `batch.py` runs that over a batch."""
