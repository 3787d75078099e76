"""Published values, and values from an independent extensive LP."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_same_objective, objective
from grids import pglib, scale_ratings

import pandapower_risk as ppr

METHODS = ["cre", "benders", "extensive", "cre_classic"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("settings", "first_unit", "nominal", "cost"),
    [
        ({"contingencies": {}}, 20, 20, 20),
        ({"mode": "preventive"}, 15, 25, 25),
        ({"mode": "corrective"}, 17.25, 22.75, 22.75),
        ({"alpha": 0}, 18.75, 21.25, 21.685),
        ({"alpha": 0.1}, 18.75, 21.25, 21.744444),
        ({"alpha": 0.9}, 17.25, 22.75, 22.85),
    ],
)
def test_two_buses(method, settings, first_unit, nominal, cost):
    net, options = ppr.cases.two_bus()
    pp.runrsced(net, method=method, **options, **settings)
    assert (net.res_ext_grid.p_mw[0], net.res_risk.nominal_cost[0], net.res_cost) == pytest.approx(
        (first_unit, nominal, cost)
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("case", "outages", "alpha", "penalised", "hard"),
    [
        ("30_ieee", 38, 0, 8214.230365, None),
        ("30_ieee", 38, 0.95, 12956.146035, None),
        ("30_ieee", 38, 0.999, 164664.266524, None),
        ("57_ieee", 79, 0, 35289.188391, 36335.781516),
        ("57_ieee", 79, 0.95, 36672.529133, 36672.529133),
        ("57_ieee", 79, 0.999, 36939.267445, 36939.267445),
        ("118_ieee", 177, 0, 93696.513370, 95480.789826),
        ("118_ieee", 177, 0.95, 95934.919441, 95935.352598),
        ("118_ieee", 177, 0.999, 109717.346996, 109718.705364),
    ],
)
def test_pglib_with_every_method(method, case, outages, alpha, penalised, hard):
    net, options = pglib(case), {"voll": 1000, "method": method}
    assert_same_objective(objective(pp.runrsced, net, alpha, overload_penalty=1e4, **options), penalised)
    assert net.res_contingency.cost.count() == outages
    assert net.res_risk.lower_bound[0] == pytest.approx(penalised, rel=2e-6)
    assert_same_objective(objective(pp.runrsced, net, alpha, **options), hard)


@pytest.mark.parametrize(
    ("case", "outages", "cost"),
    [("300_ieee", 322, 548676.547338), ("1354_pegase", 1430, 1232536.15), ("2869_pegase", 3804, 2392637.47)],
)
def test_large_pglib(case, outages, cost):
    net = pglib(case)
    pp.runrsced(net, voll=1000, overload_penalty=1e4)
    assert net.res_cost == pytest.approx(cost, rel=1e-6)
    assert net.res_contingency.cost.count() == outages
    assert net.res_risk.region_hits[0] > 0


def test_preventive_equals_pypsa():
    net = scale_ratings(pglib("118_ieee"), 1.4)
    pp.runrsced(net, mode="preventive")
    assert net.res_cost == pytest.approx(101425.012637, rel=1e-6)


@pytest.mark.parametrize(
    ("alpha", "level", "cost", "prices"),
    [
        (0, 0, 68873.188819, [15, 41.6653, 41.2212, 40, 10]),
        (0, 0.6, 70614.278591, [15.9244, 68.7330, 61.0709, 40, 15.3964]),
        (0, 0.9, 71068.360049, [15.8959, 76.0215, 66.4157, 40, 16.5136]),
        (0.6, 0.6, 74852.390295, [15, 101.3530, 84.9922, 40, 19.4321]),
        (0.9, 0.9, 75261.090549, [15, 101.3530, 84.9922, 40, 19.4321]),
    ],
)
def test_five_buses_on_real_wind(rts_folder, alpha, level, cost, prices):
    year = pd.read_csv(rts_folder / "RTS_Data/timeseries_data_files/WIND/REAL_TIME_wind.csv")
    samples = (year.iloc[:100_000:100, 4:7] / [148.3, 799.1, 847] * [230, 150, 90]).set_axis(
        [0, 1, 2], axis=1
    )
    net = ppr.cases.five_bus_wind().net
    studies = [(pp.runriskprocure, {"alpha": alpha})] + [(pp.runrisklmp, {})] * (alpha == 0)
    for study, options in studies:
        study(net, samples, beta=level, gamma=level, **options)
        assert net.res_cost == pytest.approx(cost, rel=1e-6)
        np.testing.assert_allclose(net.res_bus.lam_p, prices, atol=1e-4)
