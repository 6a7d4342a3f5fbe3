"""The methods that `method=` names, each in a module or folder of its own.

Other code asks `method_of(fit)` through the members of `Method`, and never compares a name.
"""

from npivkit.methods.base import Given, IgnoredOption, Method
from npivkit.methods.control_function.method import ControlFunction
from npivkit.methods.control_function.quantiles import Shifts, shifts_of
from npivkit.methods.linear import Linear
from npivkit.methods.npiv import Npiv
from npivkit.procedures.estimate import Estimate

__all__ = ["Given", "IgnoredOption", "Method", "Shifts", "shifts_of"]

PAPER, LINE, CONTROL_FUNCTION = Npiv(), Linear(), ControlFunction()
METHODS: dict[str, Method] = {method.name: method for method in [PAPER, LINE, CONTROL_FUNCTION]}


def method_of(fit: Estimate) -> Method:
    return METHODS[fit.settings.method]
