"""One notion of a date, and the step that HAC takes between periods."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import rdata
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from rdata.conversion import convert_python_to_r_data
from samples import allow_warnings, assert_close
from scipy.signal import lfilter

import npivkit as nk
from npivkit.data.formulas.query import filter_rows
from npivkit.data.tables.column import Column
from npivkit.engine.sandwich import batches
from npivkit.engine.sandwich.variances import bartlett

PERIODS = 120
# By the words of the summary: pandas' name for the step, and Stata's calendar for it.
STEPS = {
    "1 day": ("D", "td"),
    "1 week": ("7D", "td"),
    "1 month": ("ME", "tm"),
    "3 months": ("QS", "tq"),
    "1 year": ("YE", "td"),
}


def series(seed=0, step="1 month", units=1):
    """Persistent shocks, with a few periods missing. `t` numbers the periods."""
    rng = np.random.default_rng(seed)
    t = np.tile(np.flatnonzero(rng.random(PERIODS) < 0.9), units)
    w, u = lfilter([1], [1, -0.8], rng.normal(size=(2, PERIODS)))[:, t]
    w, v = w + rng.normal(size=len(t)) / 5, rng.normal(size=len(t))
    dates = pd.date_range("1961-01-01", periods=PERIODS, freq=STEPS[step][0])[t]
    return pd.DataFrame({"y": w + v + u, "x": w + v / 2, "w": w, "t": t, "date": dates})


def hac(data, time="date", lags=6, **options):
    return nk.fit("y ~ x | w", data, method="linear", vcov=nk.HAC(time, lags), **options)


def error(data, time="date", **options):
    return hac(data, time, **options).average_derivative().se


def changed(change):
    return lambda frame, *_: frame.assign(date=change(frame.date))


def written(name, write):
    def through_a_file(frame, folder, step):
        write(frame, folder / name, step)
        return nk.read(folder / name)

    return through_a_file


def as_text(spelling):
    return written("a.csv", lambda f, path, _: f.to_csv(path, index=False, date_format=spelling))


def to_r(frame, path, numbers, attributes):
    """rdata writes no dates, so their class is put on the numbers by hand."""
    whole = convert_python_to_r_data(frame.assign(date=numbers))
    listed = None
    for name, value in attributes.items():
        pair = convert_python_to_r_data({name: np.array([value])}, file_type="rda").object
        pair.value = (pair.value[0], listed or pair.value[1])
        listed = pair
    column = whole.object.value[-1]
    column.attributes, column.info.attributes, column.info.object = listed, True, True
    rdata.unparser.unparse_file(path, whole)


def to_r_dates(frame, path, _):
    to_r(frame, path, (frame.date - pd.Timestamp(0)).dt.days.astype(float), {"class": "Date"})


def to_r_times(frame, path, _):
    seconds = (in_zone(frame.date) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    to_r(frame, path, seconds, {"class": "POSIXct", "tzone": "Europe/Berlin"})


def to_folder(frame, path, _):
    dd.from_pandas(frame, 3).to_parquet(path, write_index=False)


def in_zone(dates):
    return dates.dt.tz_localize("Europe/Berlin")


SOURCES = {
    "pandas": lambda frame, *_: frame,
    "a time zone": changed(in_zone),
    "Python dates": changed(lambda dates: dates.dt.date),
    "categories": changed(lambda dates: dates.astype("category")),
    "pandas on Arrow": lambda f, *_: pa.table(f).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow": lambda f, *_: pa.table(f.assign(date=f.date.dt.date)),
    "Arrow, with a zone": lambda f, *_: pa.table(f.assign(date=in_zone(f.date))),
    "polars": lambda f, *_: pl.from_pandas(f).cast({"date": pl.Date}),
    "polars, with a zone": lambda f, *_: pl.from_pandas(f.assign(date=in_zone(f.date))),
    "Dask": lambda f, *_: dd.from_pandas(f.assign(date=in_zone(f.date)), 3),
    "Dask, with text": lambda f, *_: dd.from_pandas(f.assign(date=f.date.astype(str)), 3),
    "dict": lambda f, *_: {name: list(f[name]) for name in f},
    "CSV": as_text("%Y-%m-%d"),
    "CSV from Stata": as_text("%d%b%Y"),
    "CSV in words": as_text("%B %d, %Y"),
    "CSV with offsets": written("a.csv", lambda f, p, _: f.assign(date=in_zone(f.date)).to_csv(p)),
    "Excel": written("a.xlsx", lambda f, path, _: f.to_excel(path, index=False)),
    "Parquet": written("a.parquet", lambda f, path, _: parquet.write_table(pa.table(f), path)),
    "Parquet folder": written("parts", to_folder),
    "Stata": written("a.dta", lambda f, path, _: f.to_stata(path, convert_dates={"date": "td"})),
    "Stata's times": written("a.dta", lambda f, p, _: f.to_stata(p, convert_dates={"date": "tc"})),
    "R": written("a.rds", to_r_dates),
    "R's times": written("a.rds", to_r_times),
}
# These keep the period, and not the day.
COARSER = {
    "digits": changed(lambda dates: dates.dt.strftime("%Y%m%d").astype(int)),
    "UTC": changed(lambda dates: in_zone(dates).dt.tz_convert(None)),
    "Stata's own step": written(
        "a.dta", lambda f, path, step: f.to_stata(path, convert_dates={"date": STEPS[step][1]})
    ),
}


@pytest.mark.parametrize("name", [*SOURCES, *COARSER])
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32 - 1))
def test_every_source_gives_one_hac_error(name, seed, tmp_path_factory):
    for step in STEPS:
        frame = series(seed, step)
        data = (SOURCES | COARSER)[name](frame, tmp_path_factory.mktemp("time"), step)
        result = hac(data)
        assert result.average_derivative().se == pytest.approx(error(frame, "t"), rel=1e-8)
        assert result._model.dataset.step == step


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_days_and_comparisons(name, tmp_path):
    frame = series(step="1 day")
    data = SOURCES[name](frame, tmp_path, "1 day")
    terms = "days(date) + I(date >= '1961m2') + I(date.isin(['1961-03-03', '4 March 1961']))"
    plain = "t + I(t >= 31) + I(t.isin([61, 62]))"
    found, expected = (
        nk.fit("y ~ x", d, controls=c, dim=4) for d, c in ((data, terms), (frame, plain))
    )
    assert_close(found.linear.estimate, expected.linear.estimate, 1e-7)
    at = {"x": 0.0, "date": "1961-03-03", "t": 61}
    assert "I(date >= '1961m2')" in found.linear.index
    # The point has no time zone, so it is an hour from Berlin's midnight.
    hour = abs(expected.linear.estimate["t"]) / 24
    assert abs(found.predict(at) - expected.predict(at)) < 1.001 * hour
    if isinstance(data, pd.DataFrame | dd.DataFrame):
        kept = filter_rows(
            data, "'1 Feb 1961' <= date < '1962' & date not in ['03mar1961'] & t < 100"
        )
        assert list(np.asarray(kept.t)) == list(frame.query("31 <= t < 100 and t != 61").t)


def test_the_summary_states_the_step():
    assert "in steps of 3 months" in " ".join(hac(series(step="3 months")).summary().split())


@pytest.mark.parametrize("step", ["1 week", "1 month", "3 months", "1 year"])
def test_one_odd_date(step):
    data = series(step=step, units=5)
    data.loc[7, "date"] -= pd.Timedelta(days=2)
    with pytest.warns(nk.NpivWarning, match=f"to step by {step}.*such pairs number 1"):
        assert error(data) == pytest.approx(error(data, "t"))


def test_month_ends_mixed_with_last_working_days():
    data = series(units=2)
    working = data.date.map(pd.offsets.BDay().rollback)
    data["date"] = data.date.where(data.index < len(data) / 2, working)
    with pytest.warns(nk.NpivWarning, match="to step by 1 month"):
        assert error(data, lags=None) == pytest.approx(error(data, "t", lags=None))


def test_a_step_that_is_in_doubt():
    data = series()
    lost = (data.date - pd.Timestamp(0)).dt.days  # as a merge leaves Stata's dates
    scattered = data.date + pd.to_timedelta(
        np.random.default_rng(0).integers(-25, 25, len(data)), "D"
    )
    for time in (lost, scattered):
        with pytest.warns(nk.NpivWarning, match=r"usually \d\d steps apart|No two periods"):
            hac(data, time, lags=20)


def test_a_day_that_may_be_the_month(tmp_path, run):
    frame = series(step="3 months")
    frame.to_csv(path := tmp_path / "a.csv", index=False, date_format="%d/%m/%Y")
    with pytest.raises(nk.NpivError, match="day or the month first") as refusal:
        hac(nk.read(path))
    assert error(nk.read(path, dates={"date": "%d/%m/%Y"})) == pytest.approx(error(frame))
    flag = re.search(r"`(--date \S+)`", str(refusal.value))[1].split()
    assert "3 months" in run("fit", "y ~ x", path, "--vcov", "HAC:time=date", *flag)[1]
    assert "row 2, holds '01/01/1961'" in run("fit", "y ~ x", path, "--date", "date=%Y")[2]


def test_a_written_date_in_doubt():
    frame, code = series(step="1 day"), "date > '01/04/1961'"
    with pytest.warns(nk.NpivWarning, match="the month is taken first"):
        assert filter_rows(frame, code).equals(frame.query(code))
        with pytest.raises(nk.NpivError, match="'01/04/1961' is in doubt"):
            filter_rows(frame.assign(date=frame.date.dt.strftime("%d/%m/%Y")), code)


def assert_selects(data, code, expected, in_terms=True):
    """As a query and as a term."""
    assert list(np.asarray(filter_rows(data, code).t)) == list(np.asarray(data.t)[expected])
    if in_terms:
        own = series().assign(own=1.0 * np.asarray(expected))
        found, wanted = (
            nk.fit("y ~ x", d, controls=c, dim=4) for d, c in ((data, f"I({code})"), (own, "own"))
        )
        assert_close(found.linear.estimate, wanted.linear.estimate)


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%d%b%Y"])
@pytest.mark.parametrize(
    "code",
    [
        "stop > date",
        "stop == date",
        "date.between('1961-02-01', stop)",
        "date.between('1961-02-01', '1961-03-01', 'left')",
        "date.between(left='1961-02-01', right='1961-03-01')",
        "date >= '19610201'",
        "date.dt.day_of_week >= 5",
    ],
)
def test_text_dates_compare_as_datetimes_do(code, spelling, on_dask):
    frame = series(step="1 day")
    frame["stop"] = frame.date + pd.to_timedelta(frame.t % 41 - 20, "D")
    text = frame.assign(**{key: frame[key].dt.strftime(spelling) for key in ("date", "stop")})
    expected = eval(code, dict(frame.items()))
    assert_selects(dd.from_pandas(text, npartitions=2) if on_dask else text, code, expected)


@pytest.mark.parametrize(
    ("step", "spelling", "code"),
    [
        ("1 day", "%d/%m/%y", "date >= '1961-02-01'"),
        ("1 day", "%d/%m/%y", "date >= '01/02/61'"),
        ("1 day", "%Y-%m-%d", "date >= '1/31/61'"),
        ("1 day", "%d/%m/%Y", "date <= '1961-02-30'"),
        ("3 months", "%d/%m/%Y", "date != '1961-04-01'"),
    ],
)
@allow_warnings
def test_text_dates_are_never_compared_alphabetically(step, spelling, code):
    text = series(step=step).assign(date=lambda d: d.date.dt.strftime(spelling))
    with pytest.raises(nk.NpivError, match=r"doubt|month first"):
        filter_rows(text, code)
    with pytest.raises(nk.NpivError, match=r"doubt|month first"):
        nk.fit("y ~ x", text, controls=f"I({code})", dim=4)


def test_text_may_be_matched_in_its_own_spelling():
    text = series(step="1 day").assign(date=lambda d: d.date.dt.strftime("%d%b%Y"))
    text.loc[0, "date"] = "unknown"
    assert_selects(text, "date == '05Feb1961'", text.t == 35)
    assert_selects(text, "'05Feb1961' in date", text.t == 35, in_terms=False)
    with pytest.raises(nk.NpivError, match="'unknown'"):
        filter_rows(text, "date >= '1961-02-05'")


def test_parts_of_a_date_are_on_its_own_clock(tmp_path):
    frame = series(step="1 day")
    zoned, weekend = frame.date.dt.tz_localize("Asia/Tokyo"), frame.date.dt.day_of_week >= 5
    frame.assign(date=zoned.dt.strftime("%d/%m/%Y %H%z")).to_csv(path := tmp_path / "a.csv")
    named = nk.read(path, dates={"date": "%d/%m/%Y %H%z"})
    for data in (frame.assign(date=zoned), frame.assign(date=zoned.astype(object)), named):
        assert_selects(data, "date.dt.day_of_week >= 5", weekend)


def test_text_with_offsets_compares_as_instants():
    early = series().t < 60
    data = series().assign(
        start=np.where(early, "2024-01-31T10:00:00-05:00", "2024-01-31T10:00:00+05:00"),
        stop="2024-01-31T12:00:00+00:00",
    )
    for code in ("start > stop", "start > '2024-01-31T12:00Z'"):
        assert_selects(data, code, early)


@pytest.mark.parametrize(
    "code",
    [
        "zoned == zoned.dt.normalize()",
        "fiscal.dt.quarter == 1",
        "fiscal >= '1970Q1'",
        "ordered > first",
        "codes >= '20-00-00'",
    ],
)
def test_queries_that_are_left_to_pandas(code):
    data, labels = series(), ["01/03/2024", "01/01/2024", "01/02/2024"]
    data = data.assign(
        zoned=pd.date_range("2024", periods=len(data), freq="6h", tz="America/New_York"),
        fiscal=pd.period_range("1961Q1", periods=len(data), freq="Q-MAR"),
        ordered=pd.Categorical.from_codes(data.t % 3, labels, ordered=True),
        first=pd.Categorical.from_codes(data.t * 0, labels, ordered=True),
        codes=np.array(["10-11-12", "20-45-77", "30-96-26"])[data.t % 3],
    )
    assert_selects(data, code, data.eval(code), in_terms=False)


@pytest.mark.parametrize(
    ("texts", "first"),
    [
        (["01/02/2024", "13/02/2024"], "2024-02-01"),
        (["01/02/2024", "01/13/2024"], "2024-01-02"),
        (["1.2.2024 14:30", "13.2.2024"], "2024-02-01T14:30"),
        (["2024/2/1", None], "2024-02-01"),
        (["2024Q2", "2024 q3"], "2024-04-01"),
        (["2024m11", "2024m1"], "2024-11-01"),
        (["Sept 2024", "March 2024"], "2024-09-01"),
        (["2024-02-01T23:30:00-05:00", "2024-07-01T00:00:00.5Z"], "2024-02-01T23:30"),
    ],
)
def test_spellings_that_leave_no_doubt(texts, first):
    assert Column.of("d", texts).dates(is_local=True)[0] == np.datetime64(first)


@pytest.mark.parametrize("texts", [["13/02/24"], ["13/02/2024", "02/13/2024"], ["2024-02-30"]])
def test_spellings_that_are_refused(texts):
    with pytest.raises(nk.NpivError, match="--date d="):
        Column.of("d", texts).dates()


@pytest.mark.parametrize(
    "labels",
    [
        ["2010-11", "2011-12", "2012-13"],
        ["2000Q1", "2001Q2", "2001H2"],
        ["1.2.3", "1.2.4", "1.3.0"],
    ],
)
def test_text_that_only_looks_like_dates_stays_text(labels):
    data = series().assign(k=lambda d: np.array(labels)[d.t % 3])
    for sign in ("==", ">="):
        code = f"k {sign} '{labels[1]}'"
        assert filter_rows(data, code).equals(data.query(code))
        own = data.assign(own=1.0 * data.eval(code))
        found, expected = (nk.fit("y ~ x", own, controls=c, dim=4) for c in (f"I({code})", "own"))
        assert_close(found.linear.estimate, expected.linear.estimate)


def test_lengths_and_short_steps_are_between_instants():
    data = series()
    start = pd.Timestamp("2020-10-28", tz="America/New_York") + pd.to_timedelta(2 * data.t, "h")
    hours = 1 + data.t % 3
    end = (start + pd.to_timedelta(hours, "h")).dt.tz_convert("America/Los_Angeles")
    data = data.assign(start=start, end=end, hours=hours / 24)
    assert len(filter_rows(data, "end > start")) == len(data)
    assert error(data, "start") == pytest.approx(error(data, "t"))
    terms = ("days(end - start)", "hours")
    found, expected = (nk.fit("y ~ x", data, controls=term, dim=4) for term in terms)
    assert_close(found.linear.estimate, expected.linear.estimate)


def test_points_and_groups_are_read_as_the_whole_column_was(tmp_path):
    frame = series(step="1 day")
    text = frame.assign(date=frame.date.dt.strftime("%d/%m/%Y"), early=frame.date.dt.day <= 12)
    stata = SOURCES["Stata"](frame, tmp_path, "1 day")
    expected = nk.fit("y ~ days(date)", frame, dim=4).predict(frame[2:3])
    for data in (text, stata):
        assert_close(nk.fit("y ~ days(date)", data, dim=4).predict(data.iloc[2]), expected)
    assert len(nk.fit_groups("y ~ x", text, "early", controls="days(date)", dim=4)) == 2


def test_a_calendar_does_not_outlive_its_numbers(tmp_path):
    data = SOURCES["Stata"](series(step="1 year"), tmp_path, "1 year")
    data["date"] = data.t - 500
    assert hac(data)._model.dataset.step == "1"


def test_digits_keep_their_zeros(tmp_path):
    frame = series()
    for spelling in ("%Y.%m", "%m.%Y"):
        frame.to_csv(tmp_path / "a.csv", date_format=spelling)
        read = nk.read(tmp_path / "a.csv", dates={"date": spelling})
        assert list(read.date.dt.month) == list(frame.date.dt.month)


def test_other_ways_to_count_periods():
    data = series()
    two_months = pd.period_range("2000-01", periods=PERIODS, freq="2M")[data.t]
    for time in (two_months, 10 * (1960 + data.t // 4) + data.t % 4 + 1):
        assert error(data, time) == pytest.approx(error(data, "t"))
    with pytest.warns(nk.NpivWarning, match="If it counts quarters"):
        hac(data, 100 * (1960 + data.t // 4) + data.t % 4 + 1)
    daily = series(step="1 day")
    daily.loc[9, "date"] += pd.Timedelta(hours=12)
    with pytest.warns(nk.NpivWarning, match="steps of 12 hours"):
        hac(daily)


def test_groups_with_different_steps():
    data = pd.concat(
        [series(step=s).assign(g=s) for s in ("1 month", "3 months")], ignore_index=True
    )
    groups = nk.fit_groups("y ~ x", data, "g", vcov=nk.HAC("date", 3), dim=4)
    with pytest.warns(nk.NpivWarning, match="lags of both in steps of"):
        groups.difference("1 month", "3 months")


def test_one_cluster_that_switches():
    data = series(units=30).assign(unit=lambda d: d.index * 30 // len(d))
    data["treated"] = 1.0 * ((data.unit < 12) | ((data.unit == 12) & (data.t > 60)))
    options = {"controls": "treated", "cluster": "unit", "vcov": "HC3", "method": "linear"}
    nk.fit("y ~ x", data, **options)
    with pytest.warns(nk.NpivWarning, match="`treated` lies in 4 clusters or fewer"):
        nk.fit("y ~ x", data, absorb=["unit", "t"], **options)


def test_lags_near_the_length_of_the_sample():
    with pytest.warns(nk.NpivWarning, match="`lags=100` is large"):
        hac(series(), lags=100)


@pytest.mark.parametrize("options", [{"vcov": nk.HAC("t", 2)}, {"cluster": "t"}])
def test_a_term_that_lives_in_one_period(options):
    data = series(units=10).eval("event = 1.0 * (t == 30) * (index < 500)")
    for term in ("event", "I(1 - event)", "event:w"):
        with pytest.warns(nk.NpivWarning, match=r"event.*lies in 4 \w+ or fewer"):
            nk.fit("y ~ x", data, controls=term, method="linear", **options)
    nk.fit("y ~ x", data, controls="I(t > 100)", method="linear", **options)


@given(st.lists(st.integers(-50, 50), min_size=1, max_size=30), st.integers(0, 200))
def test_bartlett_against_its_definition(periods, lags):
    periods, sums = np.array(periods), np.random.default_rng(0).normal(size=(len(periods), 3))
    weights = np.maximum(1 - np.abs(periods - periods[:, None]) / (lags + 1), 0)
    assert_close(bartlett(sums, periods, lags), sums.T @ weights @ sums, 1e-10)


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize(
    "options", [{"vcov": nk.HAC("t", 3)}, {"vcov": nk.HAC("t", 20)}, {"cluster": ["unit", "t"]}]
)
def test_a_stretch_at_a_time_gives_the_same_variance(options, on_dask, monkeypatch):
    data = series(units=8).sample(frac=1, random_state=0).assign(unit=lambda d: d.index % 60)
    data = dd.from_pandas(data.reset_index(), 2) if on_dask else data
    whole = nk.fit("y ~ x | w", data, dim=5, absorb="unit", rng=0, **options)
    monkeypatch.setattr(batches, "MOST_WAITING", 150)
    assert_close(nk.fit("y ~ x | w", data, dim=5, absorb="unit", rng=0, **options).cov, whole.cov)
