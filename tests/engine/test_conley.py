"""Spatial errors, against a dense matrix of all pairs."""

import dask.dataframe as dd
import numpy as np
import pytest
from samples import allow_warnings, assert_close, assert_same_bands, sample

import npivkit as nk
from npivkit.engine import geography
from npivkit.engine.runtime import ALONE
from npivkit.engine.sandwich import batches

# Ranges of latitude and longitude.
MAPS = {
    "inland": ((40, 50), (0, 15)),
    "date line": ((-25, -12), (172, 188)),
    "pole": ((83, 90), (-180, 180)),
}
AT = [0.2, 0.5, 0.8]


def located(where="inland", places=500, n=1500):
    """A panel, in which some places have no row and others several."""
    rng = np.random.default_rng(1)
    lat, lon = (rng.uniform(*ends, places) for ends in MAPS[where])
    place = rng.integers(places, size=n)
    return sample(n).assign(place=place, lat=lat[place], lon=(lon[place] + 180) % 360 - 180)


def dense_weights(data, cutoff, kernel):
    """By the haversine formula."""
    lat, lon = np.radians(data.lat.to_numpy()), np.radians(data.lon.to_numpy())
    north, east = (np.sin((a - a[:, None]) / 2) ** 2 for a in (lat, lon))
    km = 2 * 6371 * np.arcsin(np.sqrt(north + np.outer(np.cos(lat), np.cos(lat)) * east))
    return (km <= cutoff) * (1 - km / cutoff if kernel == "bartlett" else 1.0)


def influence(data, weights):
    """Each row's part in the coefficients of a cubic, on a quartic, with `z` as a control."""
    z = data.z - np.average(data.z, weights=weights)
    psi, b = (np.column_stack([np.vander(v, k), z]) for v, k in ((data.x, 4), (data.w, 5)))
    fitted = b @ np.linalg.solve(b.T * weights @ b, b.T * weights @ psi)
    response = np.linalg.solve(fitted.T * weights @ psi, fitted.T * weights)
    residuals = data.y.to_numpy() - psi @ response @ data.y.to_numpy()
    return response[:4] * residuals


def fit(data, cutoff=120, kernel="bartlett", **options):
    vcov = nk.Conley("lat", "lon", cutoff, kernel)
    return nk.fit("y ~ x | w", data, **{"vcov": vcov, "rng": 0} | options)


@allow_warnings
@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
@pytest.mark.parametrize("where", MAPS)
@pytest.mark.parametrize("waiting", [300, 2**23], ids=["in batches", "at once"])
def test_errors_equal_a_dense_calculation(where, kernel, waiting, monkeypatch):
    monkeypatch.setattr(batches, "MOST_WAITING", waiting)
    data = located(where)
    result = fit(data, 120, kernel, dim=4, instrument_dim=5, controls="z", weights="weight")
    parts = np.vander(AT, 4) @ influence(data, data.weight.to_numpy())
    expected = np.sqrt(np.diag(parts @ dense_weights(data, 120, kernel) @ parts.T))
    assert_close(result.band(AT).se, expected, 1e-8)


@allow_warnings
def test_a_difference_allows_for_neighbours_in_the_other_group():
    data = located().assign(g=lambda frame: frame.place % 2)
    options = {"dim": 4, "instrument_dim": 5, "controls": "z", "rng": 0}
    groups = nk.fit_groups("y ~ x | w", data, "g", vcov=nk.Conley("lat", "lon", 120), **options)
    parts = np.zeros((len(AT), len(data)))
    slopes = np.pad(np.vander(AT, 3) * [3, 2, 1], ((0, 0), (0, 1)))
    for g, own in data.groupby("g"):
        parts[:, own.index] = (2 * g - 1) * slopes @ influence(own, np.ones(len(own)))
    expected = np.sqrt(np.diag(parts @ dense_weights(data, 120, "bartlett") @ parts.T))
    assert_close(groups.difference(0, 1, AT, deriv=1).se, expected, 1e-8)


@allow_warnings
@pytest.mark.parametrize(
    "options",
    [{}, {"selection": "bayes"}, {"method": "linear"}, {"method": "control_function"}],
    ids=str,
)
def test_a_tiny_cutoff_gives_clusters_by_place(options):
    data = located()
    options = options | {"absorb": "year", "controls": "z"}
    spatial, clustered = (
        fit(data, 1e-6, **options),
        fit(data, vcov="HC0", cluster="place", **options),
    )
    assert_close(spatial.band(AT).se, clustered.band(AT).se, 1e-8)
    assert_same_bands(spatial, clustered, 1e-5)
    assert_close(spatial.test("linear").pvalue, clustered.test("linear").pvalue, 1e-6)
    assert "No two places lie within" in spatial.summary()


def test_every_way_in_agrees(tmp_path, run):
    data = located("date line")
    expected = fit(data, dim=4)
    assert "Conley, bartlett weights within 120 km" in expected.summary()
    vcov = nk.Conley(data.lat, data.lon % 360, 120)
    assert_same_bands(expected, nk.fit_arrays(data.y, data.x, data.w, vcov=vcov, dim=4, rng=0))
    assert_same_bands(expected, fit(dd.from_pandas(data, 3), dim=4, grid=expected.band().x))
    data.to_csv(tmp_path / "a.csv")
    flags = "--dim", 4, "--seed", 0, "--vcov", "Conley:lat=lat,lon=lon,cutoff=120"
    status, out, _ = run("fit", "y ~ x | w", tmp_path / "a.csv", *flags)
    assert status == 0
    assert f"{expected.average_derivative().se:.4g}" in out


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"lat": lambda d: d.lat + 50}, {}, "`lat` holds .* from -90 to 90"),
        ({"lon": lambda d: d.lon.mask(d.index == 3, -999)}, {}, "`lon` holds -999"),
        ({"lat": lambda d: d.lat.astype(str) + "N"}, {}, "decimal degrees"),
        ({"lat": 1.0, "lon": 2.0}, {}, "has one place"),
        ({}, {"cutoff": 1500}, "takes in most of the sample"),
        ({}, {"cutoff": 1e9}, "100% of the pairs"),
        ({}, {"cutoff": 0}, "more than 0 kilometres"),
        ({}, {"cutoff": "far"}, "more than 0 kilometres"),
        ({}, {"kernel": "normal"}, '"bartlett" or "uniform"'),
        ({}, {"cluster": "firm"}, "cannot also use `cluster`"),
        ({}, {"bootstrap": "rademacher"}, "no independent units"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    with pytest.raises(nk.NpivError, match=message):
        fit(located().assign(**change), **options)


def test_a_long_cutoff_draws_a_warning():
    with pytest.warns(nk.NpivWarning, match="worth only about"):
        fit(located(), 450, dim=4)


@allow_warnings
@pytest.mark.parametrize("room", [0, 40_000, 2**25], ids=["none kept", "some", "all"])
def test_kept_weights_are_those_of_the_fit_that_asks(room, monkeypatch):
    monkeypatch.setattr(geography, "MOST_KEPT", room)
    data = located()
    short, long = (fit(data, cutoff, dim=4) for cutoff in (60, 150))
    in_turn = [one.test("linear").statistic for one in (short, long, short)]
    monkeypatch.setattr(geography, "PATCH", 10**6)
    assert_close(in_turn, [fit(data, c, dim=4).test("linear").statistic for c in (60, 150, 60)])


def test_the_share_of_near_pairs_among_many_places_is_about_right(monkeypatch):
    monkeypatch.setattr(geography, "SURVEYED", 500)
    data = located(places=2000, n=4000).drop_duplicates("place").sort_values("lat")
    places = geography.Places.of(data.lat, data.lon, 500, True, ALONE)
    others = dense_weights(data, 500, "uniform").sum(axis=1) - 1
    assert_close(places.neighbours, others.mean())
    assert abs(places.share_within_cutoff() - others.mean() / (len(data) - 1)) < 0.01
