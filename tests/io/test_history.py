"""Forecast errors drawn from a record."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pandapower_risk as ppr

HOURS = pd.date_range("2024-01-01", periods=24 * 60, freq="h")


@pytest.fixture
def record():
    """Each error tells its own hour, in millionths of a MW."""
    past = pd.DataFrame(np.random.default_rng(0).uniform(10, 90, (len(HOURS), 2)), HOURS, ["wind", "east"])
    return past, past + 1e-6 * np.arange(len(HOURS))[:, None]


def hours_of(errors):
    return (errors * 1e6).round().astype(int)


def test_errors_are_those_of_the_most_alike_hours_outside_the_day(record):
    past, came = record
    drawn = hours_of(ppr.errors_from_history(past[240:264], past, came, 50, max_p_mw=100))
    assert (drawn.wind == drawn.east).all() and drawn.index.names == ["step", "sample"]
    for at in range(240, 264):
        distance = np.linalg.norm(past - past.iloc[at], axis=1)
        distance[at - 24 : at + 25] = np.inf
        assert sorted(drawn.wind[HOURS[at]]) == sorted(distance.argsort()[:50])


def test_what_came_on_the_day_changes_no_sample(record):
    past, came = record
    came = (came + 30).clip(upper=100)
    other = came.copy()
    other[240:264] = 500.0
    first, second = (ppr.errors_from_history(past[240:264], past, one) for one in (came, other))
    pd.testing.assert_frame_equal(first, second)


def test_a_step_of_the_future_depends_on_the_seed_and_on_no_other_step(record):
    past, came = record
    forecast = past[:6].shift(400, "D")
    whole = ppr.errors_from_history(forecast, past, came, 5)
    pd.testing.assert_frame_equal(ppr.errors_from_history(forecast[4:], past, came, 5), whole[20:])
    assert not whole.equals(ppr.errors_from_history(forecast, past, came, 5, seed=1))


def test_a_finer_record_with_gaps():
    past = pd.Series(50.0, HOURS[:5].delete(2), name="wind")
    came = pd.Series(50.0 + np.arange(10), pd.date_range(HOURS[0], periods=10, freq="30min"), name="wind")
    came.iloc[3] = np.nan
    drawn = ppr.errors_from_history(past[:1].shift(9, "D"), past, came, 6)
    assert sorted(drawn.wind) == [0, 1, 6, 7, 8, 9]


def test_outputs_stay_within_the_range_and_a_short_record_is_told():
    past, came = pd.DataFrame({0: [50.0, 50.0]}), pd.DataFrame({0: [10.0, 90.0]})
    with pytest.warns(ppr.RiskWarning, match="only 2 errors for a step's 4 samples"):
        drawn = ppr.errors_from_history(pd.DataFrame({0: [5.0, 80.0]}), past, came, 4)
    assert sorted(drawn[0][0]) == [-5, -5, 40, 40] and sorted(drawn[0][1]) == [-40, -40, 10, 10]


def test_numbered_rows_cannot_hide_the_day_and_that_is_told(record):
    past, came = (table.reset_index(drop=True) for table in record)
    with pytest.warns(ppr.RiskWarning, match="may know what came"):
        ppr.errors_from_history(past[:24], past, came)


def test_profiles_give_samples_that_a_schedule_takes(record):
    net, options = ppr.cases.five_bus_day()
    key = "sgen", "max_p_mw"
    past, came = ({key: 2 * table[["wind"]].set_axis([0], axis=1)} for table in record)
    samples = ppr.errors_from_history({key: options["profiles"][key]}, past, came, 7)
    pp.runriskschedule(net, time_steps=2, contingencies=[], samples=samples, **options)
    assert net.res_schedule_risk.samples.tolist() == [7, 7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda past: {"past_actual": past[["east"]]}, "past_actual has no column 'wind'"),
        (lambda past: {"past_actual": past.shift(900, "D")}, "no step in common"),
        (lambda past: {"past_actual": past.assign(wind="calm")}, "past_actual, column 'wind', step 2024"),
        (lambda past: {"past_forecast": past.tz_localize("UTC")}, "only one has times with a zone"),
        (lambda past: {"past_forecast": past[:20]}, "within gap_hours=24 of step 2024-01-01"),
        (lambda past: {"past_forecast": pd.concat([past, past])}, "more than one row"),
        (lambda past: {"forecast": past[:2] * np.nan}, "forecast, column 'wind', step 2024"),
        (lambda past: {"forecast": [1, 2]}, "must be a DataFrame"),
        (lambda past: {"max_p_mw": {"wind": 100}}, "max_p_mw must be"),
        (lambda past: {"samples": 0}, "samples must be a whole number"),
    ],
)
def test_bad_input(record, change, message):
    past, came = record
    with pytest.raises(ppr.InputError, match=message):
        ppr.errors_from_history(
            **{"forecast": past[:2], "past_forecast": past, "past_actual": came} | change(past)
        )


def test_profiles_that_are_not_in_mw_are_refused():
    factors = {("load", "scaling"): pd.DataFrame({0: [0.9, 1.1]})}
    with pytest.raises(ppr.InputError, match=r"forecast has profiles of load\.scaling, and errors are in MW"):
        ppr.errors_from_history(factors, factors, factors)
