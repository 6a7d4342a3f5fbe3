"""Components by name, from the entry points in group `npivkit`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

import attrs
import pluggy

from npivkit.kernel.basis import Basis
from npivkit.kernel.bootstrap import Bootstrap
from npivkit.kernel.errors import NpivError, require_known_options, suggest
from npivkit.kernel.notes import Note, warn
from npivkit.kernel.rule import Rule
from npivkit.kernel.solver import Solver

GROUP = "npivkit"
KINDS: dict[str, type] = {"basis": Basis, "solver": Solver, "bootstrap": Bootstrap, "rule": Rule}

hookimpl = pluggy.HookimplMarker(GROUP)
_hookspec = pluggy.HookspecMarker(GROUP)


class BrokenPlugin(Note):
    """An installed plugin failed to load, so its components are missing. The others still work.

    Mend or uninstall it. `npivkit plugins` lists what did load.
    """

    code, severity = "broken-plugin", "caution"


class _Hooks:
    @_hookspec
    def npivkit_components(self) -> Mapping[str, type] | None:
        """A plugin's subclasses of `Basis`, `Solver`, `Bootstrap` and `Rule`, by name."""


@attrs.frozen
class Component:
    kind: str
    name: str
    factory: type
    plugin: str
    distribution: str

    @property
    def description(self) -> str:
        return (inspect.getdoc(self.factory) or "").partition("\n")[0]


@attrs.frozen
class Registry:
    components: tuple[Component, ...]
    failures: tuple[str, ...]

    def find(self, kind: str, name: str) -> Component:
        claims = [c for c in self.components if (c.kind, c.name) == (kind, name)]
        if not claims:
            known = [c.name for c in self.components if c.kind == kind]
            hints = " ".join([suggest(str(name), known), *self.failures])
            raise NpivError(f"There is no {kind} named `{name}`. {hints}")
        if len(claims) > 1:
            owners = " and ".join(f"plugin `{c.plugin}` of {c.distribution}" for c in claims)
            raise NpivError(
                f"The {kind} name `{name}` is claimed by {owners}. "
                "Uninstall one, or pass an instance in place of the name."
            )
        return claims[0]


@functools.cache
def registry() -> Registry:
    """Load each plugin on its own, so that a broken one cannot take the others with it."""
    components: list[Component] = []
    failures = []
    for entry in sorted(metadata.entry_points(group=GROUP), key=lambda entry: entry.name):
        try:
            components += _load(entry)
        except (Exception, SystemExit) as error:
            headline = f"Plugin `{entry.name}` of {_distribution(entry)} failed to load."
            cause = f"It raised {type(error).__name__}: {error}."
            failures.append(BrokenPlugin(headline, cause, "Mend or uninstall it."))
    for failure in failures:
        warn(failure)
    return Registry(tuple(components), tuple(failures))


def _distribution(entry: metadata.EntryPoint) -> str:
    return entry.dist.name if entry.dist else "an unknown distribution"


def _load(entry: metadata.EntryPoint) -> list[Component]:
    manager = pluggy.PluginManager(GROUP)
    manager.add_hookspecs(_Hooks)
    manager.register(entry.load(), name=entry.name)
    manager.check_pending()
    offers = manager.hook.npivkit_components()
    if not offers:
        raise TypeError("no `npivkit_components` hook, marked `@npivkit.hookimpl`, gave anything")
    return [
        Component(kind_of(factory), name, factory, entry.name, _distribution(entry))
        for name, factory in offers[0].items()
    ]


def kind_of(factory: object) -> str:
    for kind, interface in KINDS.items():
        if isinstance(factory, type) and issubclass(factory, interface):
            return kind
    raise TypeError(f"{factory!r} is not a subclass of Basis, Solver, Bootstrap or Rule")


def _build(kind: str, name: object, options: dict[str, Any]) -> Any:
    if isinstance(name, KINDS[kind]) and not options:
        return name
    if not isinstance(name, str):
        raise NpivError(
            f"A {kind} is a registered name with any options, or an instance of "
            f"`npivkit.{KINDS[kind].__name__}` with none. Got {name!r}."
        )
    factory = registry().find(kind, name).factory
    if options:
        accepted = inspect.signature(factory).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
            require_known_options(name, options, accepted)
    return factory(**options)


def basis(name: str | Basis, /, **options: Any) -> Basis:
    """The basis registered under `name`, built with `options`. An instance passes through."""
    built: Basis = _build("basis", name, options)
    return built


def solver(name: str | Solver, /, **options: Any) -> Solver:
    """The solver registered under `name`, built with `options`. An instance passes through."""
    built: Solver = _build("solver", name, options)
    return built


def bootstrap(name: str | Bootstrap, /, **options: Any) -> Bootstrap:
    """The bootstrap registered under `name`, built with `options`. An instance passes through."""
    built: Bootstrap = _build("bootstrap", name, options)
    return built


def rule(name: str | Rule, /, **options: Any) -> Rule:
    """The rule registered under `name`, built with `options`. An instance passes through."""
    built: Rule = _build("rule", name, options)
    return built


# The keywords of `fit` that take a component.
BUILDERS: dict[str, Callable[..., Any]] = {
    "basis": basis,
    "instrument_basis": basis,
    "solver": solver,
    "bootstrap": bootstrap,
    "selection": rule,
}
