"""Switches typed as words, and files under an interrupt."""

import os

import attrs
import pytest

import npivkit as nk
from npivkit.cli import output
from npivkit.cli.options import typed_options


@attrs.frozen
class Component:
    flag: bool = True
    limit: int | None = 3
    word: str = "a"


def test_words_become_the_types_that_a_component_declares():
    words = {"flag": "false", "limit": "none", "word": "false"}
    assert typed_options(Component, words) == {"flag": False, "limit": None, "word": "false"}
    with pytest.raises(nk.NpivError, match="true or false"):
        typed_options(Component, {"flag": "maybe"})


@pytest.mark.parametrize("stop", [1, 2])
def test_an_interrupt_leaves_each_file_old_or_new(stop, tmp_path, monkeypatch):
    names, replace, calls = ["a.csv", "b.csv"], os.replace, []

    def interrupted(*paths):
        replace(*paths)
        calls.append(paths)
        if len(calls) == stop:
            raise KeyboardInterrupt

    output.write(tmp_path, dict.fromkeys(names, b"old"))
    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        output.write(tmp_path, dict.fromkeys(names, b"new"))
    assert {(tmp_path / name).read_bytes() for name in names} <= {b"old", b"new"}
