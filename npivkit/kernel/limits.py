"""Sizes past which npivkit refuses, before it allocates. docs/input.md lists them for users."""

REGRESSOR_COLUMNS = 2_100
INSTRUMENT_COLUMNS = 5_000
LINEAR_TERMS = 1_000
DRAWS = 100_000
GRID_POINTS = 100_000
ARRAY_ENTRIES = 250_000_000  # 2 GB: bounds draws x coefficients, and effects x columns
RESOLUTION = 2**15
