"""What follows from a fit: bands, functionals, welfare, differences and tests."""
