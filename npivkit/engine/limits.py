"""Sizes past which npivkit refuses, before it allocates. docs/input.md lists them for users."""

from npivkit.kernel.errors import NpivError

REGRESSOR_COLUMNS = 2_100
INSTRUMENT_COLUMNS = 5_000
LINEAR_TERMS = 1_000
VARIABLES = 2_500  # columns of the data; the work on them grows as the cube
DRAWS = 100_000
GRID_POINTS = 100_000
ARRAY_ENTRIES = 250_000_000  # 2 GB: bounds draws x coefficients, and effects x columns
RESOLUTION = 2**15
# Of a standard deviation and its inverse. The variance of a third derivative goes as X^-6 Y^2.
SCALE, LINEAR_SCALE = 1e30, 1e90


def require_few_variables(count: int) -> None:
    """Asked as each is named, since even reading a long formula is slow."""
    if count > VARIABLES:
        raise NpivError(
            f"The model has more than {VARIABLES:,} variables, which is the limit. Combine the "
            "instruments first, as by principal components; and pass dummies as one category."
        )


def require_room(rows: int, what: str, coefficients: int, remedy: str = "") -> None:
    """For a matrix with a row for each of `what`, and a column for each coefficient."""
    if rows * coefficients > ARRAY_ENTRIES:
        raise NpivError(
            f"{rows:,} {what} times {coefficients:,} coefficients is past the limit of "
            f"{ARRAY_ENTRIES:,} numbers. {remedy or f'Ask for fewer {what} at a time.'}"
        )
