"""Every example in the README and the manual runs. As a script, this redraws their pictures."""

import contextlib
import doctest
import io
import re
import shlex
import shutil
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest
from samples import ROOT

import npivkit
from npivkit import NpivWarning
from npivkit.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_examples(page):
    """A page's Python blocks share their variables. Of its shell lines, `npivkit ...` are run.

    A block must warn if a comment in it says that it "warns", and otherwise must not. A text block
    shows what the last one printed, with "..." for whatever it leaves out.
    """
    variables, statuses, printed = {"__name__": __name__}, [], io.StringIO()
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            warns = re.search(r"# .*warns", code)
            with (
                pytest.warns(NpivWarning) if warns else contextlib.nullcontext(),
                contextlib.redirect_stdout(io.StringIO()) as printed,
            ):
                exec(compile(code, page.name, "exec"), variables)
            globals().update(
                {k: v for k, v in variables.items() if isinstance(v, type)}
            )  # to pickle
        elif language == "text":
            got = printed.getvalue()
            assert doctest.OutputChecker().check_output(code, got, doctest.ELLIPSIS), got
        elif language == "sh":
            commands = [shlex.split(line) for line in code.splitlines()]
            statuses += [main(words[1:]) for words in commands if words[:1] == ["npivkit"]]
    return statuses


def lacks_data(page):
    """The fracking data come with moderndid, which needs a newer Python than npivkit does."""
    return "from moderndid import" in page.read_text("utf-8") and not find_spec("moderndid")


@each_page
def test_examples_run(page, tmp_path):
    if lacks_data(page):
        pytest.skip("moderndid is not installed")
    with contextlib.chdir(tmp_path):
        assert not any(run_examples(page))
    pictures = re.findall(r"images/([\w-]+\.png)", page.read_text("utf-8"))
    assert all((tmp_path / name).exists() for name in pictures)


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_function_and_class():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", (ROOT / "docs/reference.rst").read_text(), re.M)
    assert set(npivkit.__all__) - set(listed) == {"BasisAt", "Variances", "hookimpl"}


def test_the_tutorial_shows_the_example_plugin():
    tutorial = (ROOT / "docs/extending.md").read_text("utf-8")
    for name in ("npivkit_legendre.py", "npivkit_overid.py", "pyproject.toml"):
        assert (ROOT / "plugins/example" / name).read_text("utf-8") in tutorial


if __name__ == "__main__":
    for page in (page for page in PAGES if not lacks_data(page)):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples(page)
            for picture in Path().glob("*.png"):
                shutil.copy(picture, ROOT / "docs/images")
