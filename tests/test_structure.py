"""Rules of the architecture that import-linter cannot state."""

import ast
from collections import Counter

import pytest
from samples import ROOT

import npivkit as nk
from npivkit.kernel.registry import registry
from npivkit.methods import METHODS

CORE = sorted((ROOT / "npivkit").rglob("*.py"))
SOURCE = CORE + sorted((ROOT / "plugins/npivkit_plugins").rglob("*.py"))
# "linear" is also a value of `outside` and a null of `test`, and "npiv" is also a design.
OTHER_MEANINGS = {"outside", "null"}


def nodes(path, kind):
    return (n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, kind))


def words(node):
    """The names and attributes in an expression."""
    return {getattr(n, "id", None) or getattr(n, "attr", None) for n in ast.walk(node)}


def texts(node):
    return {n.value for n in ast.walk(node) if isinstance(getattr(n, "value", None), str)}


def compares_a_method(node):
    """Whether a comparison, a `match` or a call of `isinstance` tells the methods apart."""
    if isinstance(node, ast.Call):
        classes = {type(method).__name__ for method in METHODS.values()}
        return "isinstance" in words(node.func) and bool(classes & words(node))
    if isinstance(node, ast.Match):
        node = ast.Tuple([node.subject, *(case.pattern for case in node.cases)])
    elif not isinstance(node, ast.Compare):
        return False
    names_one = texts(node) & set(METHODS) and not words(node) & OTHER_MEANINGS
    return bool(
        names_one or words(node) & {"method", "method_of", "PAPER", "LINE", "CONTROL_FUNCTION"}
    )


@pytest.mark.parametrize(
    "code",
    [
        'name == "linear"',
        'kind in ("npiv", "control_function")',
        "fit.settings.method != other",
        "method_of(fit) is LINE",
        "isinstance(chosen, ControlFunction)",
        'match name:\n    case "linear": pass',
    ],
)
def test_a_comparison_of_methods_is_recognised(code):
    assert any(map(compares_a_method, ast.walk(ast.parse(code))))


def test_only_methods_compare_a_methods_name():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in SOURCE
        if path.relative_to(ROOT).parts[1] != "methods"
        for node in nodes(path, ast.AST)
        if compares_a_method(node)
    ]
    assert not found, "Give `Method` a member, and ask that."


def test_the_core_knows_no_rule_basis_or_solver_by_class_name_or_description():
    shipped = [c for c in registry().components if not issubclass(c.factory, nk.Bootstrap)]
    classes, names = {c.factory.__name__ for c in shipped}, {c.name for c in shipped}
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in CORE
        for node in nodes(path, ast.Compare | ast.Call)
        if (isinstance(node, ast.Compare) or "isinstance" in words(node.func))
        and (words(node) & {*classes, "description"} or texts(node) & (names | classes))
    ]
    assert not found, "Give the interface a member, and ask that."


def test_no_warning_is_plain_text():
    found = [
        f"{path.relative_to(ROOT)}:{call.lineno}"
        for path in SOURCE
        for call in nodes(path, ast.Call)
        if call.args
        and ast.unparse(call.func).rpartition(".")[2] in ("warn", "Note")
        and isinstance(call.args[0], ast.Constant | ast.JoinedStr | ast.BinOp)
    ]
    assert not found, "Write a subclass of `Note`, so that it has a code."


def test_folders_and_the_kernel_stay_small():
    assert max(Counter(path.parent for path in SOURCE).values()) <= 16
    kernel = (ROOT / "npivkit/kernel").glob("*.py")
    assert sum(len(path.read_text("utf-8").splitlines()) for path in kernel) < 1100
