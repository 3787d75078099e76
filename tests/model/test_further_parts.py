"""A part that is added from outside works in every study: here, a limit on the fuel that some units share."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import empty, line, unit

import pandapower_risk as ppr
from pandapower_risk.grid.tables import numbers
from pandapower_risk.grid.violations import violation
from pandapower_risk.model.further import FurtherPart
from pandapower_risk.model.rows import add_columns, add_rows, values_of
from pandapower_risk.studies.further_parts import READERS


def read_fuel(net, grid, faults):
    if "fuel_limit" not in net:
        return None
    rates = numbers(net.gen, "fuel_per_mwh")
    faults.rows("gen", net.gen, ~(rates >= 0), "fuel_per_mwh", "must be a number of at least 0")
    by_gen = dict(zip(net.gen.index, rates))
    units = zip(grid.units.et, grid.units.element)
    by_unit = np.array([by_gen[index] if et == "gen" else 0.0 for et, index in units])
    return by_unit, net["fuel_limit"], net.get("extra_fuel_eur", 0.0)


class FuelLimit(FurtherPart):
    """One row for the whole horizon. Where extra fuel has a price, it can be bought."""

    def __init__(self, model, horizon, output):
        super().__init__(model, horizon, output)
        (_, limit, self.price), self.output, self.hours = self.given[0], output, horizon.hours
        self.rates = horizon.by_unit(rates for rates, _, _ in self.given)
        self.extra = add_columns(self.lp, np.array([self.price > 0]), cost=self.price / self.hours)
        burnt = output.reshape(1, -1), self.hours * self.rates.reshape(1, -1)
        self.row = add_rows(self.lp, np.array([True]), [burnt, (self.extra, -1.0)], upper=limit)

        def shortage(fuel, *_):
            return violation("fuel", ("fuel", -1), fuel, f"the fuel is {fuel:g} short")

        model.limit(self.row, shortage, weight=1e-3)

    def cost(self):
        steps = len(self.output)
        return np.full(steps, self.price * values_of(self.extra, self.lp.x) / self.hours / steps)

    def values(self):
        return {"fuel": self.hours * (self.rates * values_of(self.output, self.lp.x)).sum(axis=1)}

    def prices(self):
        return {"fuel": np.full(len(self.output), -self.hours * values_of(self.row, self.lp.duals))}

    @staticmethod
    def rows(given, values, prices):
        return {"fuel": {"used": np.array([values["fuel"]]), "price": np.array([prices["fuel"]])}}


@pytest.fixture
def net(monkeypatch):
    """Gas at 10 EUR/MWh burns 2 for each MWh, and the other unit costs 50. So the fuel is worth 20."""
    monkeypatch.setitem(READERS, FuelLimit, read_fuel)
    net = empty(2)
    line(net, 0, 1, 200)
    line(net, 0, 1, 200)
    unit(net, "gen", 0, 150, 10.0)
    unit(net, "ext_grid", 1, 80, 50.0)
    pp.create_load(net, 1, 100)
    net.gen["fuel_per_mwh"], net["fuel_limit"] = 2.0, 120.0
    return net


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
    with pytest.raises(ppr.InputError, match="rolling horizon cannot take FuelLimit"):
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
    with pytest.raises(ppr.InfeasibleError, match=r"(?s)^No schedule exists.*the fuel is 1 short.*FuelLimit"):
        pp.runriskschedule(net, {("load", "p_mw"): pd.DataFrame({0: [100.0, 100.0]})}, step_hours=0.5)


def test_bad_input_and_methods_that_cannot_take_it_are_refused(net):
    with pytest.raises(ppr.InputError, match="cannot take FuelLimit"):
        pp.runrsced(net, method="cre_classic")
    net.gen["fuel_per_mwh"] = -1.0
    with pytest.raises(ppr.InputError, match=r"net.gen, row 0 .* fuel_per_mwh"):
        pp.runrsced(net)
