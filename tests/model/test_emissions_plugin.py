"""The example of a plugin's part. A price on emissions is the same as dearer fuel, and a cap the same as its price."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import empty, line, unit
from pandapower_risk_emissions import limit_emissions

import pandapower_risk as ppr

LOADS = {("load", "p_mw"): pd.DataFrame({0: [100.0, 130.0, 60.0]})}


@pytest.fixture
def net():
    """Coal at 10 EUR/MWh emits 1 t for each, and gas at 40 emits 0.4. So a tonne less costs 50."""
    net = empty(2)
    line(net, 0, 1, 200)
    line(net, 0, 1, 200)
    unit(net, "gen", 0, 150, 10.0)
    unit(net, "ext_grid", 1, 140, 40.0)
    pp.create_load(net, 1, 100)
    net.gen["emission_t_per_mwh"], net.ext_grid["emission_t_per_mwh"] = 1.0, 0.4
    return net


@pytest.mark.parametrize("price", [20.0, 70.0])
def test_a_price_is_dearer_fuel(net, price):
    dearer = copy.deepcopy(net)
    dearer.poly_cost["cp1_eur_per_mw"] += price * np.array([1.0, 0.4])
    limit_emissions(net, price_eur_per_t=price)
    for one in (net, dearer):
        pp.runriskschedule(one, LOADS, step_hours=0.5, window=2)
    assert net.res_cost == pytest.approx(dearer.res_cost)
    np.testing.assert_allclose(net.res_schedule_bus.lam_p, dearer.res_schedule_bus.lam_p)
    columns = ["total_eur", "cost_eur", "lost_opportunity_eur"]
    np.testing.assert_allclose(
        net.res_schedule_settlement[columns], dearer.res_schedule_settlement[columns], atol=1e-6
    )


def test_a_cap_holds_over_all_steps(net):
    limit_emissions(net, max_t=100.0)
    pp.runriskschedule(net, LOADS, step_hours=0.5)
    assert net.res_cost == pytest.approx(145 * 10 + 45 * 50)
    assert net.res_schedule_emission.emitted_t.sum() == pytest.approx(100)
    np.testing.assert_allclose(net.res_schedule_emission.mu_eur_per_t, 50)
    assert net.res_risk.merchandising_surplus[0] == pytest.approx(100 * 50)
    assert "100.00 t; one more under the cap would save 50.00" in ppr.summary(net)
    with pytest.raises(ppr.InputError, match="rolling horizon cannot take emission"):
        pp.runriskschedule(net, LOADS, window=2)


def test_a_cap_out_of_reach_and_bad_input_are_named(net):
    limit_emissions(net, max_t=37.0)
    with pytest.raises(ppr.InfeasibleError, match="3 t over their cap of 37 t"):
        pp.runrsced(net)
    net.gen["emission_t_per_mwh"] = "much"
    with pytest.raises(ppr.InputError, match=r"net.gen, rows \[0\], column emission_t_per_mwh"):
        pp.runrsced(net)
