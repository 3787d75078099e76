"""Flowgates after outages, against a separately written LP and power flows with the element really out."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_prices_are_sensitivities, assert_same_objective, objective, replay
from grids import empty, line, random_grid, random_outages, unit
from independent.security import rsced_objective
from pandapower_risk_flowgates import create_flowgate

import pandapower_risk as ppr


def gated_study(seed):
    """Two gates that share a line. Each is limited to a part of what its first outages bring it otherwise."""
    rng, net, gates = np.random.default_rng([seed, 3]), random_grid(seed), []
    options = {
        "alpha": float(rng.choice([0, 0.9, 0.99])),
        "mode": ("risk", "risk", "corrective", "preventive")[seed % 4],
        "overload_penalty": [None, 300.0, 300.0][seed % 3],
        "voll": 500.0,
        "islanding": str(rng.choice(["skip", "balance"])),
        "one_circuit": bool(rng.integers(2)),
        "ramp_percent_per_min": 10.0,
    }
    net.line["max_loading_percent"] *= 2
    lines = rng.permutation(net.line.index).tolist()
    for name, members in (("a", lines[:3]), ("b", lines[2:4])):
        terms = {("line", index): float(rng.choice([1, -1, 0.5])) for index in members}
        terms |= {("trafo", 0): 1.0} if len(net.trafo) else {}
        least, most = -rng.uniform(5, 25), rng.uniform(5, 25)
        least, most = ((least, np.inf), (-np.inf, most), (least, most))[rng.integers(3)]
        gates.append(ppr.LinearConstraint(name, terms, lower_nminus1=least, upper_nminus1=most))
        create_flowgate(net, name, terms, min_p_mw_nminus1=least, max_p_mw_nminus1=most)
    if len(net.trafo):
        net.trafo[["controllable", "min_shift_degree", "max_shift_degree", "shift_degree_per_min"]] = (
            True,
            -2.0,
            3.0,
            0.1,
        )
    return net, random_outages(net, seed) if seed % 2 else None, gates, options


@pytest.mark.parametrize("seed", range(8))
def test_every_method_equals_an_independent_lp(seed):
    net, outages, gates, options = gated_study(seed)
    expected = rsced_objective(net, outages=outages, gates=gates, **options)
    contingencies = outages and [ppr.Contingency(members) for members in outages]
    for method in ("cre", ("benders", "extensive", "cre_classic")[seed % 3]):
        assert_same_objective(
            objective(pp.runrsced, net, contingencies=contingencies, method=method, **options), expected
        )


@pytest.fixture
def net():
    """Three equal lines carry cheap power, and the gate has two. When the third is lost, it carries all."""
    net = empty(2)
    for _ in range(3):
        line(net, 0, 1, 200)
    unit(net, "ext_grid", 0, 200, 10.0, ramp_mw_per_min=2.0)
    unit(net, "gen", 1, 200, 50.0, ramp_mw_per_min=2.0)
    pp.create_load(net, 1, 100, max_shed_percent=0.0)
    create_flowgate(net, "south", {("line", 0): 1, ("line", 1): 1}, max_p_mw_nminus1=60)
    return net


def test_the_recourse_brings_a_gate_back_and_the_limit_is_priced(net, tmp_path):
    assert_prices_are_sensitivities(pp.runrsced, net, alpha=0.0)
    cost, gate = net.res_cost, net.res_flowgate.iloc[0]
    assert net.res_ext_grid.p_mw[0] == pytest.approx(70)
    assert [gate.p_mw, gate.room_nminus1_mw, gate.worst_contingency] == pytest.approx(
        [70 * 2 / 3, 0, 2], abs=1e-6
    )
    assert replay(net, 2).res_line.p_from_mw[[0, 1]].sum() == pytest.approx(60)
    assert "constraint 0 within its emergency limit after line 2" in ppr.summary(net)
    ppr.write_report(net, tmp_path / "report.html")
    net.flowgate["max_p_mw_nminus1"] += 0.01
    assert (cost - objective(pp.runrsced, net, alpha=0.0)) / 0.01 == pytest.approx(gate.mu_nminus1)
    pp.runrsced(net, overload_penalty=0)
    assert net.res_cost == pytest.approx(1000)


def test_it_holds_in_a_schedule_with_samples_and_in_ac(net):
    net.line["r_ohm_per_km"], net.gen["committable"] = 0.5, True
    pp.create_sgen(net, 1, 10)
    loads = {("load", "p_mw"): pd.DataFrame({0: [50.0, 110.0]})}
    samples = pd.DataFrame({0: [-1.0, 1.0] * 5})
    pp.runriskschedule(net, loads, samples=samples, mode="preventive")
    assert ppr.schedule_table(net, et="ext_grid")[0].tolist() == pytest.approx([40, 60], abs=1e-4)
    assert set(net.res_schedule_branch.et) == {"line"}
    assert ppr.step_net(net, 1).res_constraint.room_nminus1_mw[0] == pytest.approx(0, abs=1e-4)
    pp.runrsced(net, mode="preventive", ac=True)
    after = copy.deepcopy(net)
    ppr.apply_dispatch(after)
    after.line.loc[2, "in_service"] = False
    pp.runpp(after)
    assert after.res_line.p_from_mw[[0, 1]].sum() == pytest.approx(60, abs=0.1)


@pytest.mark.parametrize("members", [[("line", 2)], [("line", 2), ("gen", 0)]])
@pytest.mark.parametrize(
    ("weight", "limits"),
    [(1, {"max_p_mw_nminus1": 50}), (-1, {"min_p_mw_nminus1": -50, "max_p_mw_nminus1": 5})],
)
def test_its_loading_is_a_share_of_the_limit_that_it_breaks(net, members, weight, limits):
    create_flowgate(net, "other", {("line", 0): weight, ("line", 1): weight}, **limits)
    pp.runriskassess(net, contingencies=[ppr.Contingency(members)], mode="preventive")
    rows = net.res_violation.query("et == 'constraint'")
    flow = replay(net, 0).res_line.p_from_mw[[0, 1]].sum()
    for column in ("loading_before_percent", "loading_after_percent"):
        assert rows[column].tolist() == pytest.approx([100 * flow / 60, 100 * flow / 50])
    assert rows.limit_percent.tolist() == [100, 100] and "nan" not in ppr.summary(net)


def test_a_given_plan_is_held_against_it(net):
    pp.runriskassess(net)
    assert net.res_flowgate.room_nminus1_mw[0] == pytest.approx(-30)
    assert net.res_contingency.overload_mw.tolist() == pytest.approx([0, 0, 30], abs=1e-6)
    pp.runriskredispatch(net, mode="preventive")
    assert net.res_gen.p_mw[0] == pytest.approx(40)


def test_what_cannot_hold_is_named(net):
    net.gen["max_p_mw"] = 35.0
    with pytest.raises(ppr.InfeasibleError, match="line 2: constraint 0 is 5 MW over its emergency limit"):
        pp.runrsced(net)
    create_flowgate(net, "unit", {("gen", 0): 1}, max_p_mw_nminus1=5)
    with pytest.raises(ppr.InputError, match="may sum only branches, and not gen 0"):
        pp.runrsced(net)
