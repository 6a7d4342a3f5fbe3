"""How many columns a transform gives, judged from its code alone."""

import ast

import numpy as np

# Transforms whose arguments say how many columns they give.
WIDE = {"bs", "cr", "cs", "cc", "poly", "hashed"}


def gives_several(code: str) -> bool:
    """Whether it is a call that gives several columns, as `bs(x, df=3)` does."""
    call = ast.parse(code, mode="eval").body
    if not isinstance(call, ast.Call) or (name := ast.unparse(call.func)) not in WIDE:
        return False
    degrees = [*call.args[1:], *(k.value for k in call.keywords if k.arg == "degree")]
    return name != "poly" or any(size_of(degree) != 1 for degree in degrees)


def size_of(option: ast.expr) -> float:
    """A number, or the length of a list. It is 0 if the option depends on the data."""
    try:
        value = eval(ast.unparse(option), {"np": np})
        return len(value) if np.ndim(value) else float(value)
    except Exception:  # evaluating the term will say what is wrong
        return 0
