"""PGLib-UC's instances and RTS-GMLC's days as nets."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from days import pglib_uc_data, rts_day_on_grid

import pandapower_risk as ppr
from pandapower_risk.cases.pglib_uc import read_pglib_uc
from pandapower_risk.cases.rts_gmlc import read_rts_gmlc_days
from pandapower_risk.io.profiles import check_profiles

DAY = "rts_gmlc/2020-07-06"


@pytest.mark.parametrize("name", [DAY, "ca/2014-09-01_reserves_3", "ferc/2015-07-01_lw"])
def test_an_instance_keeps_its_costs_and_limits(name):
    data, (net, options) = pglib_uc_data(name), read_pglib_uc(name)
    profiles = check_profiles(net, options["profiles"])
    assert profiles.table(net, "load", "p_mw")[:, 0].tolist() == data["demand"]
    assert options["reserve_mw"].tolist() == data["reserves"]
    available = [farm["power_output_maximum"] for farm in data["renewable_generators"].values()]
    assert profiles.table(net, "sgen", "max_p_mw").T.tolist() == available
    for gen, cost in zip(net.gen.itertuples(), net.pwl_cost.itertuples()):
        given, pieces = data["thermal_generators"][gen.name], np.array(cost.points)
        for point in given["piecewise_production"]:
            ours = cost.cp0_eur + np.diff(pieces[:, 2], prepend=0) @ np.maximum(
                point["mw"] - np.append(0, pieces[1:, 0]), 0
            )
            assert abs(ours - point["cost"]) < 1e-7
        assert gen.initial_hours == given["time_up_t0"] - given["time_down_t0"]
        assert abs(60 * gen.ramp_down_mw_per_min - given["ramp_down_limit"]) < 1e-9
    starts = [
        [start["lag"], start["cost"]]
        for gen in data["thermal_generators"].values()
        for start in gen["startup"]
    ]
    assert net.startup_cost[["off_hours", "cost_eur"]].to_numpy().tolist() == starts


def test_an_instance_survives_json():
    net = read_pglib_uc(DAY).net
    pd.testing.assert_frame_equal(pp.from_json_string(pp.to_json(net)).startup_cost, net.startup_cost)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("ramp_up_limit", "fast", "ramp_up_limit of 101_CT_1 must be a number"),
        ("startup", [], "startup of 101_CT_1 must list"),
        ("startup", [{"lag": 1}], "lacks cost"),
        ("power_output_maximum", 25.0, "must run from its least to its most output"),
    ],
)
def test_a_bad_instance_names_the_unit(field, value, message):
    data = pglib_uc_data(DAY)
    data["thermal_generators"]["101_CT_1"][field] = value
    with pytest.raises(ppr.InputError, match=message):
        read_pglib_uc(data)


def test_unknown_fields_and_names():
    with pytest.warns(ppr.RiskWarning, match="storage_units is no part"):
        read_pglib_uc(pglib_uc_data(DAY) | {"storage_units": {}})
    with pytest.raises(ppr.InputError, match="Did you mean 'rts_gmlc/2020-07-06'"):
        read_pglib_uc("rts_gmlc/2020-07-6")
    with pytest.raises(ppr.InputError, match=r"demand of the instance must list .* 48 periods"):
        read_pglib_uc(pglib_uc_data(DAY) | {"demand": [1.0]})


@pytest.fixture(scope="module")
def two_days(rts_folder):
    return read_rts_gmlc_days(rts_folder, "2020-07-06", 2, samples=200)


def test_rts_days_agree_with_pglib_uc(two_days):
    """PGLib-UC made its instance from the same files."""
    (net, options), data = two_days, pglib_uc_data(DAY)
    profiles = check_profiles(net, options["profiles"])
    np.testing.assert_allclose(profiles.table(net, "load", "p_mw").sum(axis=1), data["demand"], atol=0.5)
    np.testing.assert_allclose(options["reserve_mw"], data["reserves"], atol=0.02)
    seen = []
    for et in ("ext_grid", "gen", "sgen"):
        most, fixed = profiles.table(net, et, "max_p_mw"), profiles.table(net, et, "p_mw")
        for at, row in enumerate(net[et].itertuples()):
            if row.name in data["renewable_generators"] and "CSP" not in row.name:
                given = data["renewable_generators"][row.name]
                np.testing.assert_allclose(
                    (most if row.controllable else fixed)[:, at], given["power_output_maximum"]
                )
                assert row.in_service and row.controllable != any(given["power_output_minimum"])
            elif row.committable and "CSP" not in row.name:
                given, starts = data["thermal_generators"][row.name], net.startup_cost
                starts = starts[(starts.et == et) & (starts.element == row.Index)]
                theirs = [[start["lag"], start["cost"]] for start in given["startup"]]
                np.testing.assert_allclose(
                    np.c_[np.ceil(starts.off_hours), starts.cost_eur], theirs, atol=0.01
                )
                assert (np.ceil(row.min_up_hours), row.must_run) == (
                    given["time_up_minimum"],
                    given["must_run"],
                )
            else:
                continue
            seen.append(row.name)
    assert len(seen) == 73 + 80
    battery = net.storage.iloc[0]
    assert (battery.max_e_mwh, battery.soc_percent, battery.min_p_mw) == (150, 50, -50)
    assert battery.charge_efficiency * battery.discharge_efficiency == pytest.approx(0.85)


def test_rts_units_are_as_the_data_says(two_days, rts_folder):
    net, options = two_days
    data = pd.read_csv(rts_folder / "RTS_Data" / "SourceData" / "gen.csv", index_col="GEN UID")
    columns = ["name", "max_reserve_mw", "outage_probability"]
    units = pd.concat([net[et][columns] for et in ("ext_grid", "gen", "sgen")]).set_index("name").join(data)
    holders = units[units.max_reserve_mw != 0]
    assert holders.max_reserve_mw.tolist() == pytest.approx(10 * holders["Ramp Rate MW/Min"])
    assert holders.max_reserve_mw["107_CC_1"] == pytest.approx(41.4)
    assert not set(holders.Category) & {"Nuclear", "Hydro", "Solar RTPV"}
    odds = (units["MTTR Hr"] / units["MTTF Hr"]).fillna(0.0)
    np.testing.assert_allclose(units.outage_probability / units.outage_probability.sum(), odds / odds.sum())
    assert net.storage.ramp_mw_per_min.tolist() == [50]

    plant = net.sgen[net.sgen.name == "212_CSP_1"].iloc[0]
    assert (plant.min_p_mw, plant.ramp_mw_per_min, plant.startup_cost_eur) == (30, 20, 10_000)
    inflow = pd.read_csv(
        rts_folder / "RTS_Data" / "timeseries_data_files" / "CSP" / "DAY_AHEAD_Natural_Inflow.csv"
    )
    inflow = inflow.query("Month == 7 and Day == 6")["212_CSP_1"].to_numpy()[3:9]
    net = copy.deepcopy(net)
    net.sgen.loc[plant.name, "must_run"] = True
    steps = options["reserve_mw"].index[3:9]
    ppr.runriskschedule(net, options["profiles"], time_steps=steps, contingencies={}, tol=0.05)
    output = ppr.schedule_table(net, "p_mw", "sgen")[plant.name].to_numpy()
    assert (output <= inflow + 1e-6).all() and ((output >= 30 - 1e-6) == (inflow >= 30)).all()
    assert (output[inflow < 30] == 0).all() and 0 < (inflow < 30).sum() < len(steps)
    assert ppr.schedule_table(net, "cost_eur", "sgen")[plant.name].iloc[-1] == pytest.approx(1.1 * output[-1])


def test_rts_errors_fit_the_forecast(two_days, rts_folder):
    net, options = two_days
    errors, farms = options["samples"], net.sgen[net.sgen.type == "WP"]
    forecast = options["profiles"]["sgen", "max_p_mw"][farms.index].set_axis(farms.name, axis=1)
    output = errors.add(forecast, level="step")
    assert errors.shape == (48 * 200, 4) and output.min().min() >= 0
    assert (
        output.max() <= pd.Series({"309": 148.3, "317": 799.1, "303": 847, "122": 713.5}).to_numpy() + 1e-9
    ).all()
    # Errors are smaller when little wind is forecast.
    assert errors.sum(axis=1).groupby("step").std().corr(forecast.sum(axis=1)) > 0.5
    second = read_rts_gmlc_days(rts_folder, "2020-07-07", samples=200).options["samples"]
    pd.testing.assert_frame_equal(second, errors.iloc[24 * 200 :])


def test_an_hour_of_an_rts_day_is_a_net_to_study(two_days, rts_folder):
    for net, options in (copy.deepcopy(two_days), rts_day_on_grid(rts_folder, "2020-07-06")):
        check_profiles(net, options["profiles"]).write(net, 15)
        pp.runrsced(net, mode="preventive", overload_penalty=1e4)
        assert net.res_contingency.cost.notna().sum() == 118


@pytest.mark.parametrize(("start", "days"), [("2020-12-31", 2), ("2021-01-01", 1), ("July", 1)])
def test_days_outside_the_year(rts_folder, start, days):
    with pytest.raises(ppr.InputError, match="runs from 2020-01-01 to 2020-12-31"):
        read_rts_gmlc_days(rts_folder, start, days)
