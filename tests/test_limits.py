"""What a limit on time or size does to a schedule."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from checks import assert_no_results
from grids import pglib

import pandapower_risk as ppr


def test_a_limit_in_the_breaking_of_ties_leaves_the_cost_proved(clock):
    net, options = ppr.cases.five_bus_day()
    options |= {"alpha": 0.999, "time_steps": range(4, 7)}
    needed = clock.ticks_of(ppr.runriskschedule, net, **options)
    optimum, late = net.res_cost, []
    for limit in range(needed, 0, -1):
        try:
            ppr.runriskschedule(net, time_limit=limit, **options)
        except ppr.NotConvergedError as error:
            lower, upper = map(float, re.search(r"between (\S+) and (\S+)\. ", str(error)).groups())
            assert lower <= optimum * (1 + 1e-9) and upper >= optimum * (1 - 1e-3)
            if "is proved" not in str(error):
                break
            assert lower >= optimum * (1 - 1e-3)
            late.append(limit)
    with pytest.warns(ppr.RiskWarning, match="least cost is proved.*time_limit ended the choice") as caught:
        ppr.runriskschedule(net, time_limit=late[-1], on_limit="keep", **options)
    assert not [found for found in caught if "NOT proved" in str(found.message)]
    assert net.res_risk.optimal[0] and net.res_cost == pytest.approx(optimum, rel=1e-3)
    assert net.res_schedule_bus.lam_p.notna().all()


def day_of(net, steps):
    return {("load", "p_mw"): pd.DataFrame(np.outer(np.linspace(0.7, 0.9, steps), net.load.p_mw))}


def test_the_extensive_form_is_refused_by_the_size_of_all_steps():
    net = pglib("118_ieee")
    with (
        warnings.catch_warnings(),
        pytest.raises(ppr.InputError, match=r"1,1\d\d,\d\d\d columns.*method='cre'"),
    ):
        warnings.simplefilter("ignore")
        ppr.runriskschedule(net, day_of(net, 24), method="extensive")
    assert_no_results(net)
    net, options = ppr.cases.five_bus_day(samples=2000)
    with pytest.raises(ppr.InputError, match=r"rows, and its limit.*method='cre'"):
        ppr.runriskschedule(net, method="extensive", **options)
