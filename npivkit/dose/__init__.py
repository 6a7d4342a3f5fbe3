"""Dose-response curves by difference-in-differences. docs/method.md numbers the steps.

It prepares an ordinary regression. `reading` makes a `Panel`; `windows` and `gaps` set each treated
unit against its comparison units; `shape` fits the curve to those gaps; and `level` adds the
comparison units' noise to its bands. `event_study` repeats the first steps for each horizon.
"""
