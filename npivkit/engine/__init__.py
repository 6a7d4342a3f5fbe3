"""Sums over rows, and their linear algebra."""
