"""Limits on the angle across a branch, against PYPOWER and against equivalent ratings."""

import copy

import numpy as np
import pandapower as pp
import pytest
from checks import assert_prices_are_sensitivities, assert_same_objective, objective
from grids import add_random_wind, empty, line, random_grid, unit

import pandapower_risk as ppr


def triangle(least=-2.0, most=2.0):
    net = empty(3)
    for start, end, limit in ((0, 1, 200), (1, 2, 200), (0, 2, 60)):
        line(net, start, end, limit, x=12.1)
    unit(net, "ext_grid", 0, 200, 10.0)
    unit(net, "gen", 1, 200, 30.0)
    pp.create_load(net, 2, 100.0)
    net.line.loc[2, ["min_angle_degree", "max_angle_degree"]] = least, most
    return net


@pytest.mark.parametrize("method", ["cre", "benders", "extensive", "cre_classic"])
@pytest.mark.parametrize("least", [-2.0, np.nan, 1.0])
def test_the_triangle_costs_what_pypower_finds(method, least):
    net = triangle(least)
    pp.runrsced(net, contingencies={}, method=method)
    assert net.res_cost == pytest.approx(2905.60, abs=0.01)
    assert net.res_bus.va_degree[0] - net.res_bus.va_degree[2] == pytest.approx(2.0)


def test_the_limit_is_in_the_prices():
    net, wider = triangle(), triangle(most=2.01)
    assert_prices_are_sensitivities(pp.runrsced, net, contingencies={})
    pp.runrsced(wider, contingencies={})
    assert net.res_line.mu_angle[2] == pytest.approx((net.res_cost - wider.res_cost) / 0.01)
    assert net.res_line.mu[2] == 0


def test_a_diagnosis_names_the_angle_limit():
    with pytest.raises(
        ppr.InfeasibleError, match=r"line 2 by .* \(0\.91 degrees past its angle limit\)"
    ) as caught:
        pp.runrsced(triangle(most=1.0), contingencies={})
    assert [item["limit"] for item in caught.value.violations] == ["angle"]
    with pytest.raises(ppr.InfeasibleError, match="both the rating and the angle limits of line 2"):
        pp.runrsced(triangle(10.0, 20.0), contingencies={})


def test_the_angle_includes_a_phase_shift_and_ends_at_an_open_switch():
    net = triangle(np.nan, np.nan)
    pp.create_transformer_from_parameters(net, 0, 2, 100, 110, 110, 0, 10, 0, 0, shift_degree=-1.0)
    net.trafo["max_angle_degree"] = 1.0
    pp.runrsced(net, contingencies={})
    assert net.res_bus.va_degree[0] - net.res_bus.va_degree[2] == pytest.approx(1.0)
    net = triangle(1.0, 2.0)
    pp.create_switch(net, 2, 2, "l", closed=False)
    pp.runrsced(net, contingencies={})
    assert net.res_cost == pytest.approx(1000)


@pytest.mark.parametrize("seed", range(8))
def test_wind_studies_hold_an_angle_limit_like_the_rating_that_it_equals(seed):
    rated = random_grid(seed)
    samples, by_angle = add_random_wind(rated, seed), copy.deepcopy(rated)
    table = by_angle.line
    degrees = np.degrees(table.max_i_ka * np.sqrt(3) * table.x_ohm_per_km / 110.0)
    by_angle.line = table.assign(
        min_angle_degree=-degrees, max_angle_degree=degrees, max_loading_percent=np.nan
    )
    for study in (pp.runrisklmp, pp.runriskprocure):
        assert_same_objective(objective(study, by_angle, samples), objective(study, rated, samples))
