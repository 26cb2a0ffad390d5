"""Tests on held-out tasks, for every method.

`splits` decides what is held out, and `episodes` forecasts it. On those forecasts `calibration`
sets the intervals, and `scores` compares a model with its `rivals` and with other candidates.
"""
