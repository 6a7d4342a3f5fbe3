"""Sums over rows, and their linear algebra. docs/architecture.md traces a fit through it.

The docstrings use these letters:

    A    the wide matrix, with a row for each row of the sample; see `columns`
    Psi  the sieve's J columns, and B the instruments' K columns, both parts of A
    Q    an orthonormal basis for one level's instruments, with r columns
    D    the dummies of the fixed effects, with L columns; in a shape, the scores' total length
"""
