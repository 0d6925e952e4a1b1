"""The second stage: from a series' values to a regression that is as small as its loss allows.

`series.py` is the entry. Ragged rows, counts, levels, weightings and stated quantiles all end here: the later stages
see only a design and a response.
"""
