"""The shipped components that npivkit picks for work of its own. They are named only here.

Picking one by name is all that the core does. What it needs to know of a component that it was
given, it asks through that component's members.
"""

import functools
from collections.abc import Sequence

from npivkit.kernel import registry
from npivkit.kernel.basis import Basis
from npivkit.kernel.errors import NpivError
from npivkit.kernel.problem import Problem
from npivkit.kernel.rule import Rule
from npivkit.kernel.variable import Variable

BASIS, SOLVER, BOOTSTRAP, RULE = "bspline", "tsls", "gaussian", "lepski"
SECOND_RULE = "bayes"  # a control function's default, and what remedies offer beside the paper's
ADDITIVE, PARTIALLY_LINEAR, SPARSE = "additive", "partially_linear", "sparse"
WRAPPERS = ("tensor", ADDITIVE, PARTIALLY_LINEAR)  # from the least general to the most
MANY_VALUES = 6  # with fewer in a smooth variable, only a fit can show if the second rule works


@functools.cache
def splines(degree: int) -> Basis:
    return registry.basis(BASIS, degree=degree)


def with_linear_terms(basis: Basis | str) -> Basis:
    return registry.basis(PARTIALLY_LINEAR, basis=basis)


def wrapped(basis: Basis, variables: Sequence[Variable]) -> Basis:
    """The basis itself, or inside the simplest wrapper that can take these variables."""
    if basis.accepts(variables):
        return basis
    wrappers = (registry.basis(name, basis=basis) for name in WRAPPERS)
    return next(wrapper for wrapper in wrappers if wrapper.accepts(variables))


def takes(rule: Rule | str, problem: Problem) -> bool:
    """Whether the rule is installed, and says that it can take the problem."""
    try:
        registry.rule(rule).require_usable(problem)
    except NpivError:
        return False
    return True


def may_offer_second_rule(problem: Problem) -> bool:
    """A remedy must work on the input that drew it, so coarse variables get no such offer."""
    variables = (*problem.regressors, *(problem.instruments or ()))
    has_values = all(variable.linear or variable.distinct >= MANY_VALUES for variable in variables)
    return has_values and takes(SECOND_RULE, problem)
