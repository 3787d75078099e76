"""A net that was made for power flows: no costs, no limits on its units, and more feed-in than load."""

import warnings

import pandapower as pp
import pandas as pd
import pytest

import pandapower_risk as ppr


@pytest.fixture
def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    for _ in range(2):
        pp.create_line_from_parameters(net, 0, 1, 1.0, 0.1, 0.1, 0.0, 0.4, max_loading_percent=100.0)
    pp.create_load(net, 1, 2.0)
    pp.create_sgen(net, 1, 5.0)
    return net


def doubts(net, study=pp.runrsced, **options):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always", ppr.RiskWarning)
        study(net, **options)
    return "\n".join(str(warning.message) for warning in found)


@pytest.mark.parametrize(
    ("study", "options"), [("runrsced", {}), ("runriskschedule", {"time_steps": range(2)})]
)
def test_the_summary_and_the_report_say_when_prices_are_not_money(feeder, tmp_path, study, options):
    getattr(pp, study)(feeder, **options)
    assert "not money" in ppr.summary(feeder)
    ppr.write_report(feeder, tmp_path / "study.html")
    assert "not money" in (tmp_path / "study.html").read_text(encoding="utf-8")
    pp.create_poly_cost(feeder, 0, "ext_grid", 50.0)
    getattr(pp, study)(feeder, **options)
    assert "not money" not in ppr.summary(feeder)


def test_an_export_is_not_netted_against_the_generation(feeder):
    pp.runrsced(feeder)
    assert "5.00 MW from 1 source;" in ppr.summary(feeder)
    assert "3.00 MW exported or taken up by ext_grid 0" in ppr.summary(feeder)
    feeder.load["p_mw"] = 6.0
    pp.runrsced(feeder)
    assert "6.00 MW from 2 sources;" in ppr.summary(feeder) and "exported" not in ppr.summary(feeder)


@pytest.mark.parametrize("missing", ["min_p_mw", "max_p_mw", None])
def test_a_controllable_sgen_with_no_limit_draws_a_warning(feeder, missing):
    limits = {"min_p_mw": 0.0, "max_p_mw": 5.0}
    feeder.sgen = feeder.sgen.assign(controllable=True, **{k: v for k, v in limits.items() if k != missing})
    text = doubts(feeder)
    for column in limits:
        assert (f"sgen 0: a controllable sgen with no {column}" in text) == (column == missing)


def test_a_limit_from_a_profile_is_a_limit(feeder):
    feeder.sgen = feeder.sgen.assign(controllable=True, min_p_mw=0.0)
    assert "no max_p_mw" in doubts(feeder, pp.runriskschedule, time_steps=range(2))
    profiles = {("sgen", "max_p_mw"): pd.DataFrame({0: [4.0, 5.0]})}
    assert "no max_p_mw" not in doubts(feeder, pp.runriskschedule, profiles=profiles)


def test_an_empty_fixed_storage_is_not_sent_to_limits_that_it_ignores(feeder):
    pp.create_storage(feeder, 1, -0.2, 0.4, soc_percent=0.0)
    text = doubts(feeder)
    assert "Check p_mw and soc_percent" in text and "Narrow" not in text
