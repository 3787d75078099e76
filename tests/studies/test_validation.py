"""Bad input is named by table, row and column, and nothing of the user's is lost."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_inputs_unchanged, assert_no_results, inputs_of
from grids import empty, every_element, line, pglib, unit, with_farms

import pandapower_risk as ppr

SOFT = {"overload_penalty": 1e3}


@pytest.fixture
def net():
    return every_element()


@pytest.mark.parametrize(
    ("table", "row", "column", "value"),
    [
        ("line", 4, "x_ohm_per_km", np.nan),
        ("line", 4, "x_ohm_per_km", 0.0),
        ("line", 4, "length_km", 0.0),
        ("line", 4, "to_bus", 99),
        ("line", 4, "max_loading_percent", -5.0),
        ("line", 4, "outage_probability", 1.5),
        ("line", 4, "beta", 1.0),
        ("trafo", 0, "shift_degree", np.nan),
        ("trafo", 0, "vk_percent", 0.0),
        ("trafo3w", 0, "vk_mv_percent", np.nan),
        ("impedance", 0, "xft_pu", 0.0),
        ("gen", 0, "min_p_mw", 500.0),
        ("gen", 0, "ramp_mw_per_min", "fast"),
        ("gen", 0, "up_premium_eur_per_mw", -1.0),
        ("load", 1, "p_mw", np.nan),
        ("load", 1, "max_shed_percent", 120.0),
        ("poly_cost", 2, "cp2_eur_per_mw2", -0.1),
        ("poly_cost", 2, "cp1_eur_per_mw", np.nan),
        ("poly_cost", 2, "element", 77),
        ("poly_cost", 1, "element", 0),
        ("switch", 0, "element", 99),
    ],
)
def test_a_fault_names_its_place(net, table, row, column, value):
    pp.runrsced(net, **SOFT)
    net[table].loc[row, column] = value
    before = inputs_of(net)
    with pytest.raises(ValueError, match=rf"net\.{table}, rows? .*\b{row} \(.*column {column}"):
        pp.runrsced(net, **SOFT)
    assert_no_results(net)
    assert_inputs_unchanged(net, before)


def test_all_faults_come_together(net):
    net.line.loc[4, "x_ohm_per_km"] = 0.0
    pp.create_pwl_cost(net, unit(net, "gen", 5, 10, 1.0), "gen", [[0, 5, 9], [5, 10, 3]], check=False)
    pp.create_svc(net, 5, 1, -10, 1.0, 145)
    with pytest.raises(ppr.InputError) as caught:
        pp.runrsced(net, 1.0, vol=3, mode="preventative", contingencies={"line": {"index": [4, 404]}})
    for part in (
        "x_ohm_per_km",
        "not convex",
        "more than one cost row",
        "svc is not modelled",
        "alpha must",
        "Did you mean 'voll'",
        "Did you mean 'preventive'",
        "net.line has no row 404",
    ):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": 0.5}, "sum to"),
        ({"probability": -0.1}, "probability must"),
        ({"alpha": "0.9"}, "alpha must"),
        ({"alpha": np.nan}, "alpha must"),
        ({"tol": 0}, "tol must"),
        ({"n_jobs": 0}, "n_jobs must"),
        ({"solver": "gurobi"}, "solver must be one of"),
        ({"contingencies": {"lines": {"index": [4]}}}, "Did you mean 'line'"),
        ({"contingencies": {"line": [4]}}, "must be a dict"),
        ({"contingencies": {"line": {"index": [4, 4]}}}, "more than once"),
        ({"contingencies": {"named": {"a": {}}}}, "no elements"),
        ({"contingencies": [4]}, "contingencies must be"),
    ],
)
def test_bad_arguments(net, options, message):
    with pytest.raises(ppr.InputError, match=message):
        pp.runrsced(net, **options)


def test_rows_out_of_service_may_hold_anything(net):
    pp.runrsced(net, **SOFT)
    cost = net.res_cost
    net.line.loc[~net.line.in_service, "x_ohm_per_km"] = np.nan
    net.gen.loc[~net.gen.in_service, "min_p_mw"] = 1e6
    pp.runrsced(net, **SOFT)
    assert net.res_cost == pytest.approx(cost)


@pytest.mark.parametrize("doubt", ["cut off from every unit", "are ignored", "has no costs"])
def test_doubts_draw_one_warning(doubt):
    net = ppr.cases.two_bus().net
    if doubt == "has no costs":
        net.poly_cost = net.poly_cost.iloc[:0]
    elif doubt == "are ignored":
        pp.create_poly_cost(net, pp.create_sgen(net, 1, 1.0), "sgen", 5.0)
    else:
        pp.create_loads(net, pp.create_buses(net, 2, 230), 1.0)
    with pytest.warns(ppr.RiskWarning, match=doubt) as caught:
        pp.runrsced(net)
    assert [found.filename for found in caught if found.category is ppr.RiskWarning] == [__file__]


def test_a_busbar_that_joins_two_others_is_refused():
    net = empty(4)
    line(net, 0, 1, 100)
    pp.create_switches(net, [1, 2], [2, 3], "b")
    unit(net, "ext_grid", 0, 100, 1.0, ramp_mw_per_min=99.0)
    pp.create_load(net, 3, 10)
    pp.runrsced(net, contingencies={"bus": {"index": [3]}})
    assert net.res_contingency.shed_mw[0] == pytest.approx(10)
    with pytest.raises(ppr.InputError, match="closed switches"):
        pp.runrsced(net, contingencies={"bus": {"index": [2]}})


def test_requests_past_the_size_limits_are_refused():
    net = pglib("1354_pegase")
    with pytest.raises(ppr.InputError, match="Use method='cre'"):
        pp.runrsced(net, method="extensive")
    with pytest.raises(ppr.InputError, match="Use method='cre'"):
        pp.runrsced(net, method="cre_classic")
    samples = with_farms(net, 2, 1000)
    for method in ("extensive", "primal_dual"):
        with pytest.raises(ppr.InputError, match="Use method='cuts'"):
            pp.runriskprocure(net, samples, method=method)


def test_one_study_leaves_nothing_of_another():
    net, options = ppr.cases.five_bus_wind(200)
    before = inputs_of(net)
    studies = [
        lambda net: pp.runrsced(net, **SOFT),
        lambda net: pp.runrisklmp(net, **options, bootstrap=2),
        lambda net: pp.runriskprocure(net, **options),
    ]
    for study in studies * 2:
        fresh = ppr.cases.five_bus_wind(200).net
        study(net)
        study(fresh)
        assert net.keys() == fresh.keys()
        for name in (name for name, table in net.items() if isinstance(table, pd.DataFrame)):
            assert list(net[name].columns) == list(fresh[name].columns)
    assert_inputs_unchanged(net, before)


@pytest.mark.parametrize("kind", [int, float, object, "boolean"])
def test_flags_and_numbers_of_any_type(net, kind):
    pp.runrsced(net, **SOFT)
    cost = net.res_cost
    for et, column in (("bus", "in_service"), ("line", "in_service"), ("switch", "closed"), ("gen", "slack")):
        net[et][column] = net[et][column].astype(kind)
    for et, column in (
        ("line", "max_loading_percent"),
        ("line", "from_bus"),
        ("trafo", "sn_mva"),
        ("load", "p_mw"),
    ):
        net[et][column] = net[et][column].astype(object)
    pp.runrsced(net, **SOFT)
    assert net.res_cost == pytest.approx(cost)
    assert "optimal" in ppr.summary(net)


@pytest.mark.parametrize(
    ("table", "column"), [("line", "df"), ("gen", "slack"), ("load", "bus"), ("switch", "et")]
)
def test_a_missing_column_is_named(net, table, column):
    del net[table][column]
    with pytest.raises(ppr.InputError, match=f"net.{table} lacks the column {column}"):
        pp.runrsced(net)


@pytest.mark.parametrize("change", ["load", "line"])
def test_a_changed_net_is_not_replayed(net, change):
    pp.runrsced(net, **SOFT)
    net[change] = net.line.drop(2) if change == "line" else net.load.assign(scaling=2.0)
    with pytest.raises(ppr.InputError, match=f"has changed since the study, in {change}"):
        ppr.check_ac(net, 0)


@pytest.mark.parametrize("later", [pp.rundcpp, pp.rundcopp])
def test_a_later_power_flow_ends_the_results(net, later):
    pp.runrsced(net, **SOFT)
    later(net)
    with pytest.raises(ppr.InputError, match="later power flow"):
        ppr.summary(net)


@pytest.mark.parametrize("way", ["json", "pickle file", "pickle", "deepcopy"])
@pytest.mark.parametrize("study", ["runrsced", "runrisklmp"])
def test_columns_and_results_survive_saving(way, study, tmp_path):
    net, options = ppr.cases.five_bus_wind(200)
    net.line["beta"], net.gen["ramp_mw_per_min"] = [0.5] + [np.nan] * 5, 30.0
    options = SOFT if study == "runrsced" else options
    getattr(net, study)(**options)
    if way == "pickle file":
        pp.to_pickle(net, str(tmp_path / "net.p"))
    loaded = {
        "json": lambda: pp.from_json_string(pp.to_json(net)),
        "pickle file": lambda: pp.from_pickle(str(tmp_path / "net.p")),
        "pickle": lambda: pickle.loads(pickle.dumps(net)),
        "deepcopy": lambda: copy.deepcopy(net),
    }[way]()
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table) and name.startswith("res_"):
            pd.testing.assert_frame_equal(
                loaded[name], table, check_index_type=False, check_like=True, obj=name
            )
    assert ppr.summary(loaded) == ppr.summary(net)
    getattr(loaded, study)(**options)
    assert loaded.res_cost == pytest.approx(net.res_cost)
