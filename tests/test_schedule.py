"""Schedules against published values, an independent MILP, and a validator."""

import pytest
from days import MOST_COSTS, most_day, random_day
from independent.schedule import schedule_objective
from independent.validator import assert_valid

import pandapower_risk as ppr

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_risk.RiskWarning")


@pytest.mark.parametrize("stage", range(6))
def test_the_costs_of_mosts_tutorial(stage):
    net, options = most_day(stage)
    ppr.runriskschedule(net, tol=1e-6, **options)
    assert net.res_cost == pytest.approx(MOST_COSTS[stage], rel=1e-9)
    assert net.res_risk.optimal[0]
    assert_valid(net, **options)


@pytest.mark.parametrize("seed", range(6))
def test_everything_at_once_equals_an_independent_milp(seed):
    net, options = random_day(seed)
    ppr.runriskschedule(net, tol=1e-6, **options)
    optimum = schedule_objective(net, **options)
    assert net.res_cost == pytest.approx(optimum, rel=2e-6)
    assert net.res_risk.lower_bound[0] <= optimum + 1e-7 * abs(optimum)
    assert_valid(net, replays=4, **options)
