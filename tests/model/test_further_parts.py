"""A part that is added from outside works in every study: here, a limit on the fuel that some units share."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import empty, line, unit

import pandapower_risk as ppr


class FuelLimit(ppr.FurtherPart):
    """One row for the whole horizon. Where extra fuel has a price, it can be bought."""

    name = "fuel"
    varying = {"gen": ["fuel_per_mwh"]}  # noqa: RUF012

    @classmethod
    def read(cls, net):
        if "fuel_limit" not in net:
            return None
        if (bad := net.gen.index[~(net.gen.fuel_per_mwh >= 0)]).size:
            raise ppr.InputError(f"net.gen, row {bad[0]} needs a fuel_per_mwh of at least 0.")
        rates = {("gen", index): rate for index, rate in net.gen.fuel_per_mwh.items()}
        return rates, net["fuel_limit"], net.get("extra_fuel_eur", 0.0)

    def attach(self):
        (_, limit, price), self.rates = self.given[0], self.by_unit(rates for rates, _, _ in self.given)
        extra = self.add_variables([price > 0] * len(self.given), cost=price)
        terms = [(self.output.ravel(), self.hours * self.rates.ravel()), (extra, -self.hours)]
        self.row = self.add_rows(True, terms, upper=limit)
        self.may_break(self.row, lambda fuel: f"the fuel is {fuel:g} short")

    def results(self, step, value, price):
        used, worth = self.rates[step] * value(self.output[step]), -price(self.row)
        tables = {"fuel": {"used": self.hours * used.sum(), "price": worth}}
        return ppr.PartResults(tables, paid=-worth * used, output_price=worth * self.rates[step])


class LeastRunning(ppr.FurtherPart):
    name = "running"

    @classmethod
    def read(cls, net):
        return net.get("least_running")

    @classmethod
    def step_by_step(cls, given):
        return True

    def attach(self):
        self.add_rows([True] * len(self.given), [(self.on, 1.0)], lower=self.given)


class Plugin:
    def __init__(self, *parts):
        self.parts = parts

    @ppr.hookimpl
    def risk_parts(self):
        return self.parts


@pytest.fixture
def net():
    """Gas at 10 EUR/MWh burns 2 for each MWh, and the other unit costs 50. So the fuel is worth 20."""
    ppr.register_plugin(plugin := Plugin(FuelLimit, LeastRunning))
    net = empty(2)
    line(net, 0, 1, 200)
    line(net, 0, 1, 200)
    unit(net, "gen", 0, 150, 10.0)
    unit(net, "ext_grid", 1, 80, 50.0)
    pp.create_load(net, 1, 100)
    net.gen["fuel_per_mwh"], net["fuel_limit"] = 2.0, 120.0
    yield net
    ppr.unregister_plugin(plugin)


@pytest.mark.parametrize("method", ["cre", "benders", "extensive"])
def test_it_limits_one_period(net, method):
    pp.runrsced(net, method=method)
    assert net.res_cost == pytest.approx(60 * 10 + 40 * 50)
    assert net.res_fuel.to_dict("records") == [pytest.approx({"used": 120, "price": 20})]


@pytest.mark.parametrize("study", ["runriskprocure", "runrisklmp", "runrsced"])
def test_it_limits_a_study_with_samples(net, study):
    pp.create_sgen(net, 1, 10)
    getattr(pp, study)(net, samples=pd.DataFrame({0: [9.0, 11.0] * 100}))
    assert net.res_gen.p_mw[0] == pytest.approx(60)
    assert net.res_fuel.used[0] == pytest.approx(120)


@pytest.mark.parametrize("committable", [False, True])
@pytest.mark.parametrize("hours", [0.5, 2.0])
def test_it_spans_a_schedule(net, committable, hours):
    net.gen["committable"], net["fuel_limit"] = committable, 240.0 * hours
    pp.runriskschedule(net, {("load", "p_mw"): pd.DataFrame({0: [100.0, 130.0, 60.0]})}, step_hours=hours)
    assert net.res_cost == pytest.approx(hours * (120 * 10 + 170 * 50))
    assert net.res_schedule_fuel.used.sum() == pytest.approx(240 * hours)
    np.testing.assert_allclose(net.res_schedule_fuel.price, 20)
    assert ppr.step_net(net, 1).res_fuel.used[0] == net.res_schedule_fuel.used[1]


@pytest.mark.parametrize("method", ["cre", "extensive"])
def test_its_cost_is_not_taken_for_that_of_security(net, method):
    net["extra_fuel_eur"] = 5.0
    pp.runrsced(net, method=method)
    assert (net.res_cost, net.res_risk.plain_cost[0]) == pytest.approx([100 * 10 + 80 * 5] * 2)
    pp.runriskschedule(net, {("load", "p_mw"): pd.DataFrame({0: [100.0] * 3})}, step_hours=0.5, method=method)
    assert (net.res_cost, net.res_risk.plain_cost[0]) == pytest.approx([150 * 10 + 180 * 5] * 2)


def test_a_total_is_not_granted_anew_in_each_window(net):
    with pytest.raises(ppr.InputError, match="rolling horizon cannot take fuel"):
        pp.runriskschedule(net, {("load", "p_mw"): pd.DataFrame({0: [100.0] * 4})}, window=2)


def test_its_table_goes_with_the_other_results(net):
    pp.runrsced(net)
    del net["fuel_limit"]
    pp.runrsced(net)
    assert "res_fuel" not in net


def test_the_diagnosis_names_it(net):
    net["fuel_limit"] = 39.0
    with pytest.raises(ppr.InfeasibleError, match="the fuel is 1 short"):
        pp.runrsced(net)


def test_the_diagnosis_of_a_schedule_blames_no_single_step(net):
    net["fuel_limit"] = 39.0
    with pytest.raises(
        ppr.InfeasibleError, match=r"(?s)^No schedule exists.*the fuel is 1 short.*rules of fuel"
    ):
        pp.runriskschedule(net, {("load", "p_mw"): pd.DataFrame({0: [100.0, 100.0]})}, step_hours=0.5)


def test_bad_input_and_methods_that_cannot_take_it_are_refused(net):
    with pytest.raises(ppr.InputError, match="cannot take fuel"):
        pp.runrsced(net, method="cre_classic")
    net.gen["fuel_per_mwh"] = -1.0
    with pytest.raises(ppr.InputError, match=r"net.gen, row 0 .* fuel_per_mwh"):
        pp.runrsced(net)


def test_the_settlement_charges_for_it(net):
    pp.runrsced(net)
    gas = net.res_settlement.query("et == 'gen'").iloc[0]
    assert [gas.fuel_eur, gas.total_eur, gas.lost_opportunity_eur] == pytest.approx([-2400, 600, 0])
    assert net.res_risk.merchandising_surplus[0] == pytest.approx(2400)
    pp.runriskschedule(net, {("load", "p_mw"): pd.DataFrame({0: [100.0] * 2})}, step_hours=0.5)
    assert net.res_settlement.fuel_eur.sum() == pytest.approx(-2400)


def test_its_cost_counts_on_other_samples(net):
    pp.create_sgen(net, 1, 10)
    net["extra_fuel_eur"], samples = 5.0, pd.DataFrame({0: [9.0, 11.0] * 100})
    pp.runriskprocure(net, samples)
    assert net.res_risk.part_cost[0] == pytest.approx(5 * (2 * net.res_gen.p_mw[0] - 120))
    assert ppr.evaluate_policy(net, samples).summary.cvar == pytest.approx(net.res_cost)


def test_a_profile_sets_its_input_and_the_report_shows_its_table(net, tmp_path):
    net["fuel_limit"] = 150.0
    pp.runriskschedule(net, {"gen.fuel_per_mwh": pd.DataFrame({0: [4.0, 1.0]})})
    assert ppr.schedule_table(net, et="gen")[0].tolist() == pytest.approx([20, 70])
    assert ppr.step_net(net, 0).gen.fuel_per_mwh[0] == 4
    assert "Fuel       See the table of fuel" in ppr.summary(net)
    ppr.write_report(net, tmp_path / "report.html")
    assert "<h2>Fuel</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_it_may_limit_the_commitment(net):
    del net["fuel_limit"]
    spare = unit(net, "gen", 0, 50, 30.0, 10.0)
    net.gen["committable"], loads = True, {("load", "p_mw"): pd.DataFrame({0: [100.0] * 2})}
    for least, cost in ((2, 1000), (3, 1200)):
        net["least_running"] = least
        pp.runriskschedule(net, loads, window=1)
        assert net.res_cost == pytest.approx(2 * cost)
        assert ppr.schedule_table(net, "on", "gen")[spare].tolist() == [least == 3] * 2


@pytest.mark.parametrize("name", ["", "Fuel", "reserve", "reserve_two", "bus", "total"])
def test_a_name_that_would_overwrite_other_results_is_refused(name):
    with pytest.raises(ppr.InputError, match="risk_parts"):
        ppr.register_plugin(Plugin(type("Clash", (ppr.FurtherPart,), {"name": name})))
