"""A study that is stopped early can keep its best plan."""

import pandapower as pp
import pytest
from checks import assert_no_results, assert_replay_holds
from grids import pglib

import pandapower_risk as ppr
from pandapower_risk.model.security.part import Security

PGLIB = {"voll": 1000, "overload_penalty": 1e4}


def studies():
    net, options = ppr.cases.five_bus_wind(200)
    yield pytest.param(pp.runrsced, pglib("57_ieee"), PGLIB, id="outages")
    yield pytest.param(pp.runrsced, net, options | PGLIB, id="joint")
    yield pytest.param(pp.runrisklmp, net, options, id="prices")
    yield pytest.param(pp.runriskprocure, net, options, id="procurement")


@pytest.mark.parametrize(("study", "net", "options"), list(studies()))
def test_a_kept_plan_brackets_the_optimum_and_is_marked(study, net, options):
    study(net, **options)
    optimum = net.res_cost
    assert net.res_risk.optimal[0]
    with pytest.raises(ppr.NotConvergedError, match="on_limit='keep' writes"):
        study(net, max_iterations=1, **options)
    assert_no_results(net)
    with pytest.warns(ppr.RiskWarning, match="NOT proved optimal"):
        study(net, max_iterations=1, on_limit="keep", **options)
    risk = net.res_risk.iloc[0]
    assert (risk.optimal, risk.stopped_by) == (False, "max_iterations")
    assert 0 < risk.lower_bound <= optimum * (1 + 1e-9) <= net.res_cost * (1 + 2e-9)
    assert risk.gap == pytest.approx(1 - risk.lower_bound / net.res_cost)
    assert risk.get("violation_mw", 0.0) < 1e-5
    assert net.res_bus.lam_p.isna().all()
    assert "NOT optimal, stopped by max_iterations" in ppr.summary(net)


def test_ctrl_c_keeps_a_plan_that_holds(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Security, "learn", interrupt)
    net = pglib("57_ieee")
    pp.runrsced(net, on_limit="keep", **PGLIB)
    assert net.res_risk.stopped_by[0] == "interrupt"
    assert_replay_holds(net, outages=net.res_contingency.nlargest(2, "cost").index)
    with pytest.raises(ppr.NotConvergedError, match="No plan was found yet"):
        pp.runrsced(net, on_limit="keep", time_limit=0, **PGLIB)
