"""The column that marks units which can be started at short notice."""

import pandapower as pp
import pytest

import pandapower_risk as ppr


def test_it_is_a_flag():
    net, options = ppr.cases.five_bus_day()
    net.gen["fast_start"] = [False, None, "quick", True]
    with pytest.raises(ppr.InputError, match=r"(?s)gen.*fast_start.*True or False"):
        pp.runriskschedule(net, time_steps=1, **options)


def test_a_load_cannot_have_it():
    net, options = ppr.cases.five_bus_day()
    flags = {"controllable": True, "committable": True, "fast_start": True}
    net["load"] = net.load.assign(min_p_mw=0.0, max_p_mw=10.0, **flags)
    with pytest.raises(ppr.InputError, match=r"(?s)load.*fast_start.*units that generate"):
        pp.runriskschedule(net, time_steps=1, **options)


def test_it_is_warned_of_where_nothing_is_committable():
    net, options = ppr.cases.five_bus_day()
    net.sgen["fast_start"] = True
    with pytest.warns(ppr.RiskWarning, match="sgen.fast_start has no effect"):
        pp.runriskschedule(net, time_steps=1, contingencies=[], **options)
