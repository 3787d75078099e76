"""Schedules against published values, an independent MILP, and a validator."""

import pytest
from days import MOST_COSTS, most_day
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
