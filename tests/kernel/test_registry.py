"""Plugins, installed the way a stranger's would be."""

import sys
import textwrap

import pytest
from samples import allow_warnings, sample

import npivkit as nk
from npivkit.kernel.registry import registry

OFFERS = """
    import npivkit as nk
    from npivkit_plugins.fourier import Fourier

    @nk.hookimpl
    def npivkit_components():
        return {%r: %s}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    names = []

    def install(name, source):
        names.append(name)
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        record = tmp_path / f"{name}_dist-1.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}-dist\nVersion: 1\n")
        (record / "entry_points.txt").write_text(f"[npivkit]\n{name} = {name}\n")
        monkeypatch.syspath_prepend(tmp_path)
        registry.cache_clear()

    yield install
    registry.cache_clear()
    for name in names:
        sys.modules.pop(name, None)


def test_a_plugin_is_found_by_name(install, run):
    install("stranger", OFFERS % ("waves", "Fourier"))
    assert nk.fit("y ~ x | w", sample(), instrument_basis="waves", dim=4).instrument_dim == 9
    assert ["basis", "waves", "stranger-dist", "A"] in [
        x.split()[:4] for x in run("plugins")[1].split("\n")
    ]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_module", "no_such_module"),
        ("raise SystemExit('gave up')", "gave up"),
        ("x = 1", "npivkit_components"),
        (OFFERS % ("waves", "1 / 0"), "ZeroDivisionError"),
        (OFFERS % ("waves", "dict"), "not a subclass"),
    ],
)
def test_a_broken_plugin_is_reported_and_the_rest_work(install, run, source, cause):
    install("a_broken", source)
    with pytest.warns(nk.NpivWarning, match=f"`a_broken`.*{cause}"):
        assert nk.fit("y ~ x | w", sample(), dim=5).dim == 5
    status, out, _ = run("plugins")
    assert status == 0
    assert all(word in out for word in ("bspline", "a_broken-dist", cause))
    with pytest.raises(nk.NpivError, match=cause):
        nk.basis("waves")


@allow_warnings
def test_two_claims_on_a_name_are_an_error_that_names_both(install, run):
    install("rival", OFFERS % ("cdv", "Fourier"))
    with pytest.raises(nk.NpivError, match="of npivkit and plugin `rival` of rival-dist"):
        nk.basis("cdv")
    assert nk.basis("bspline").degree == 3
    assert "claimed by" in run("plugins")[1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nk.basis("bsplines"), "Did you mean `bspline`"),
        (lambda: nk.solver("bspline"), "no solver named"),
        (lambda: nk.basis("bspline", degre=2), "Did you mean `degree`"),
        (lambda: nk.basis("bspline", knots="even"), "quantile"),
        (lambda: nk.basis("bspline", support=(1, 0)), "support"),
        (lambda: nk.basis("cdv", order=9), "2 to 8"),
        (lambda: nk.bootstrap(nk.solver("tsls")), "instance of `npivkit.Bootstrap`"),
    ],
)
def test_bad_components_are_explained(build, message):
    with pytest.raises(nk.NpivError, match=message):
        build()
