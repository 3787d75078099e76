"""Elements by name, what drives the risk, and the comparison with the plain economic dispatch."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import pandapower_risk as ppr
from pandapower_risk.labels import label, named, outage_label
from pandapower_risk.report.drivers import ranked_outages


def named_case39():
    net = pandapower.networks.case39()
    net.line["name"] = [f"L{index}$" for index in net.line.index]
    return net


@pytest.fixture(scope="module")
def solved():
    net = named_case39()
    with pytest.warns(ppr.RiskWarning, match=r"skipped: line 21 \(L21\$\)"):
        pp.runrsced(net)
    return net


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("North\n\x1b[2J", "line 0 (North [2J)"),
        (7.0, "line 0 (named 7)"),
        *((nothing, "line 0") for nothing in (None, np.nan, " ", 0, "line 0")),
    ],
)
def test_a_label_has_the_index_and_any_name(name, shown):
    net = ppr.cases.two_bus().net
    net.line["name"] = name
    assert label(net, "line", 0) == shown


def test_an_outages_own_name_is_never_taken_for_an_element():
    net = named_case39()
    assert outage_label(net, "line 1 + line 2", "line 1, line 2") == "line 1 (L1$) + line 2 (L2$)"
    assert outage_label(net, "line 3", "line 21") == "line 3"
    with pytest.warns(ppr.RiskWarning, match=r"skipped: line 3\. "):
        pp.runrsced(net, contingencies={"named": {"line 3": {"line": [21]}}})


def test_summaries_use_names_and_tables_keep_their_keys(solved):
    text = ppr.summary(solved)
    assert "Congested: line 2 (L2$)" in text and "line 31 (L31$) adds" in text
    assert solved.res_contingency.name[31] == solved.res_contingency.members[31] == "line 31"


def test_a_diagnosis_uses_names_and_its_violations_keep_their_keys():
    net = named_case39()
    net.line["max_loading_percent_nminus1"] = 20.0
    with pytest.raises(ppr.InfeasibleError) as caught:
        pp.runrsced(net, mode="preventive", contingencies={"line": {"index": [26]}})
    first = caught.value.violations[0]
    assert first["outage"] == "line 26" and first["et"] == "line"
    assert f"outage of line 26 (L26$): line {first['element']} (L{first['element']}$) is" in str(caught.value)
    assert named("line", 26) == "line 26"


def test_faults_of_the_input_and_changes_to_the_net_use_names():
    net = named_case39()
    net.line.loc[[3, 4], ["length_km", "name"]] = [[0.0, "North"], [0.0, None]]
    with pytest.raises(ppr.InputError, match=r"rows 3 \(0.0\), 4 \(0.0\), column .* See line 3 \(North\)\.$"):
        pp.runrsced(net)

    net = named_case39()
    net.gen["name"], net.load["name"] = "Coal", "Town"
    with pytest.raises(ppr.InputError, match=r"load 0 \(Town\), step 1: must be"):
        pp.runriskschedule(net, {("load", "p_mw"): pd.DataFrame({0: [90.0, np.inf]})})
    net.gen.loc[2, "slack"] = True
    pp.runrsced(net, contingencies={})
    with pytest.warns(ppr.RiskWarning, match=r"gen 2 \(Coal\) now has slack=False"):
        ppr.apply_dispatch(net)


def test_the_riskiest_outages_explain_the_cvar_and_the_dispatch(solved):
    risk, ranked = solved.res_risk.iloc[0], ranked_outages(solved)
    assert ranked.added.sum() == pytest.approx(risk.cvar - risk.nominal_cost)
    ax = ppr.plotting.riskiest_outages(solved)
    widths, names = (
        [bar.get_width() for bar in ax.patches],
        [tick.get_text() for tick in ax.get_yticklabels()],
    )
    assert min(widths) > 0 and sum(widths) == pytest.approx(risk.cvar - risk.nominal_cost)
    assert {rf"line {at} (L{at}\$)" for at in solved.res_binding.contingency} <= set(names)
    plt.close(ax.figure)


def test_the_plain_dispatch_is_rundcopps_and_its_overloads_are_rundcpps(solved):
    net, risk = named_case39(), solved.res_risk.iloc[0]
    pp.rundcopp(net)
    assert risk.plain_cost == pytest.approx(net.res_cost, rel=1e-7)
    net.gen["p_mw"], worst = net.res_gen.p_mw, []
    for outage in solved.res_contingency.dropna(subset="cost").itertuples():
        net[outage.et].loc[outage.element, "in_service"] = False
        pp.rundcpp(net)
        worst.append(max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()))
        net[outage.et].loc[outage.element, "in_service"] = True
    assert risk.plain_insecure_outages == np.sum(np.array(worst) > 110)
    assert risk.plain_drastic_outages == np.sum(np.array(worst) > 170)
    assert "Costs 1,369.04 (3.32 %) over the plain economic dispatch's 41,263.94" in ppr.summary(solved)


def test_the_plain_cvar_is_that_of_the_plain_dispatch_with_its_overloads_priced():
    net = named_case39()
    net.poly_cost["cp2_eur_per_mw2"], net.poly_cost["cp1_eur_per_mw"] = 0.0, 10.0 + 3 * np.arange(10)
    plain = copy.deepcopy(net)
    pp.runrsced(net, mode="preventive", overload_penalty=1e3)
    pp.rundcopp(plain)
    cost = plain.res_cost
    for et in ("gen", "ext_grid"):
        plain[et]["min_p_mw"], plain[et]["max_p_mw"] = (
            plain[f"res_{et}"].p_mw + room for room in (-1e-4, 1e-4)
        )
    pp.runrsced(plain, mode="preventive", overload_penalty=1e3)
    risk = net.res_risk.iloc[0]
    assert (risk.plain_cost, risk.plain_cvar) == pytest.approx((cost, plain.res_cost), rel=1e-5)
    assert risk.plain_cvar > risk.cvar and "lower, its cost included" in ppr.summary(net)
