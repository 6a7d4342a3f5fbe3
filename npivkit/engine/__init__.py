"""Sums over rows, and their linear algebra. docs/architecture.md traces a fit through it.

The docstrings use these letters:

    A    the wide matrix, with a row for each row of the sample; see `columns`
    Psi  the sieve's J columns, and B the instruments' K columns, both parts of A
    Q    an orthonormal basis for one level's instruments, with r columns
    D    the dummies of the fixed effects, with L columns. Only in a shape, as in (D, D), it is
         the scores' total length

And these words:

    pass    one reading of all the rows, a block at a time. It is the unit of cost
    rung    a sieve for the regressors with one for the instruments, before any row is read
    level   a rung with its equations
    panel   some adjacent columns of a `BasisMatrix`. In a local one, a row fills only a few
    cell    the rows that fill the same columns of a local panel, as those between two knots do
    score   a row's term in a sum whose variance is wanted, such as its instruments times its u
"""
