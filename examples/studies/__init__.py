"""The four studies of Peng, Li and Uryasev. Run one from the project's root: python -m examples.studies.NAME."""
