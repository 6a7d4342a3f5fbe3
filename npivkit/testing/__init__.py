"""Conformance checks for components: run `check(component)`, or use `parametrize_with_checks`."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from npivkit.engine.runtime import one_blas_thread
from npivkit.kernel.basis import Basis
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.errors import NpivError
from npivkit.kernel.registry import kind_of
from npivkit.kernel.rule import Rule
from npivkit.kernel.solver import Solver
from npivkit.testing import bases, bootstraps, rules, solvers

__all__ = ["check", "checks_for", "parametrize_with_checks"]

_MODULES = {"basis": bases, "solver": solvers, "bootstrap": bootstraps, "rule": rules}

Component: TypeAlias = Basis | Solver | Bootstrap | Rule


def checks_for(component: Component) -> dict[str, Callable[[Any], None]]:
    """The checks of the component's interface, by name. Each raises an AssertionError or passes."""
    if not isinstance(component, Component):
        raise NpivError(
            f"{component!r} is not an instance of Basis, Solver, Bootstrap or Rule. Build one "
            'first, as in `nk.basis("bspline")`.'
        )
    functions = vars(_MODULES[kind_of(type(component))]).items()
    return {name: one_blas_thread()(f) for name, f in functions if name.startswith("check_")}


def check(component: Component) -> None:
    """Run every check, and raise one AssertionError that lists all the failures."""
    failures = []
    for name, function in checks_for(component).items():
        try:
            function(component)
        except Exception as error:
            cause = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
            failures.append(f"- {name}: {cause}{error}")
    if failures:
        raise AssertionError("\n".join([f"{component!r} does not conform:", *failures]))


def parametrize_with_checks(components: Iterable[Component]) -> Any:
    """A pytest mark that gives a test each pair of `component` and `check`."""
    import pytest

    cases = [
        pytest.param(component, function, id=f"{component!r}-{name}")
        for component in components
        for name, function in checks_for(component).items()
    ]
    return pytest.mark.parametrize(("component", "check"), cases)
