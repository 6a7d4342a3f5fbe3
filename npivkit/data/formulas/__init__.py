"""Formulas, queries and terms: from code to the numbers of a model."""
