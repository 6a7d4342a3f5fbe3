"""The three interfaces, the registry, and the paper's procedures in terms of them.

Data flow one way: sample, ladder, moments, levels, scores, curves, selection, bands.
`estimate.estimate` runs those steps in order.
"""
