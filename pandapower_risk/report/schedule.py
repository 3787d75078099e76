"""What a summary says of a whole schedule."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import listing
from ..grid.model import GENERATING_TABLES
from ..grid.ppc import Net
from ..grid.set_points import PLAN_STUDIES
from ..grid.tables import numbers
from ..labels import label, outage_label
from .drivers import ranked_outages
from .further import further_sections
from .physics import left_out_of_ac, physics_sections
from .plan import plan_sections, violation_lines
from .samples import sample_lines
from .wording import MOST, TRACE, Section, amount, objective_of, outcomes, security_premium, skipped_outages


def schedule_sections(net: Net) -> list[Section]:
    risk, steps = net.res_risk.iloc[0], net.res_schedule_risk
    span = f"{len(steps):,} of {risk.step_hours:g} h, from {steps.step.iloc[0]} to {steps.step.iloc[-1]}"
    sections = [
        ("Steps", [span]),
        *plan_sections(net, risk),
        ("Dispatch", _dispatch(net, risk)),
        ("Storage", _storage(net, risk)),
        ("Cost", _cost(risk)),
        ("Prices", _prices(net, risk)),
        ("Outages", _outages(net, risk)),
        ("Errors", _errors(net, risk)),
        *further_sections(net),
        *physics_sections(net, risk),
        ("Left out", _left_out(net, risk)),
    ]
    return [(heading, lines) for heading, lines in sections if lines]


def _dispatch(net: Net, risk: pd.Series) -> list[str]:
    units = net.res_schedule[net.res_schedule.et.isin(GENERATING_TABLES)].groupby(
        ["et", "element"], sort=False
    )
    energy, on = units.p_mw.sum() * risk.step_hours, units.on.agg(["any", "all"])
    largest = ", ".join(f"{label(net, *key)} {amount(mwh)}" for key, mwh in energy.nlargest(3).items())
    count = (energy.abs() > TRACE).sum()
    lines = [f"{amount(energy.sum())} MWh from {count:,} unit{'s' * int(count != 1)}; the largest: {largest}"]
    if (energy < -TRACE).any():
        lines.append(f"That is net of {amount(-energy.clip(upper=0).sum())} MWh exported or taken up")
    if not on["all"].all():
        counts = on["all"].sum(), (on["any"] & ~on["all"]).sum(), (~on["any"]).sum()
        lines.append("Units on throughout: {:,}; for part of the time: {:,}; never: {:,}".format(*counts))
    return lines


def _storage(net: Net, risk: pd.Series) -> list[str]:
    stores = net.res_schedule[net.res_schedule.et == "storage"]
    if not len(stores):
        return []
    taken, given = (risk.step_hours * (sign * stores.p_mw).clip(lower=0).sum() for sign in (1, -1))
    end = stores.groupby("element").e_mwh.last().sum()
    return [f"Takes {amount(taken)} MWh, gives back {amount(given)}, and ends with {amount(end)}"]


def _cost(risk: pd.Series) -> list[str]:
    switching = risk.startup_cost + risk.shutdown_cost
    return [
        f"Nominal {amount(risk.nominal_cost)}, expected {amount(risk.expected_cost)}"
        + f", both with {amount(switching)} for starts and stops" * bool(switching),
        *_beside_plain(risk),
        f"With each step's CVaR at alpha = {risk.alpha:g}{objective_of(risk)}: {amount(risk.cvar)}",
    ]


def _beside_plain(risk: pd.Series) -> list[str]:
    if pd.isna(plain := risk.get("plain_cost")) or risk.study in PLAN_STUDIES:
        return []
    premium, share = security_premium(risk)
    above = f"{amount(premium)}{f' ({share})' * bool(share)}"
    return [f"Nominally {above} over the plain economic dispatch's {amount(plain)}, with the same units on"]


def _prices(net: Net, risk: pd.Series) -> list[str]:
    buses, steps, branches = net.res_schedule_bus, net.res_schedule_risk, net.res_schedule_branch
    if buses.lam_p.isna().all():
        return ["None, since no dispatch was solved to its optimum"]
    peak = buses.loc[buses.lam_p.idxmax()]
    where = f"{label(net, 'bus', int(peak.bus))} in step {buses.step[peak.name]}"
    lines = [f"From {amount(buses.lam_p.min())} to {amount(peak.lam_p)} per MWh, the highest at {where}"]
    if steps.reserve_mw.any():
        lines.append(f"Spinning reserve up to {amount(steps.lam_spinning.max())} per MW and hour")
    if len(binding := branches[branches.mu + numbers(branches, "mu_angle", 0.0) > TRACE]):
        often = binding.groupby(["et", "element"]).step.nunique().sort_values(ascending=False)
        counts = (f"{label(net, *key)} in {count} of the steps" for key, count in often.items())
        lines.append(f"Congested: {listing(counts, 3)}")
    surplus, owed = amount(risk.merchandising_surplus), amount(risk.make_whole_eur)
    paid = f"Merchandising surplus {surplus}, and make-whole payments of {owed}"
    return lines + [paid] * (risk.study not in PLAN_STUDIES)


def _outages(net: Net, risk: pd.Series) -> list[str]:
    listed, acting = net.res_schedule_outage, net.res_schedule_contingency
    count = listed.contingency[listed.status == "modelled"].nunique()
    if not count:
        return []
    found = outcomes(acting[acting.status != "secure"].groupby("status").contingency.nunique())
    lines = [
        f"{count:,} in {risk['mode']} mode; " + (f"in some step {found}" if found else "none needs action")
    ]
    if risk.study in PLAN_STUDIES:
        lines += violation_lines(net, risk)
    if len(acting):
        drivers = ranked_outages(net).query("added > 0").nlargest(MOST, "added")
        lines += [
            f"{outage_label(net, row.name, row.members)} adds {amount(row.added)} to the objective"
            for row in drivers.itertuples()
        ]
    if risk.largest_shed_mw > TRACE:
        lines.append(
            f"Expected shedding of {amount(risk.expected_shed_mwh)} MWh; at most {amount(risk.largest_shed_mw)} MW"
        )
    return lines


def _errors(net: Net, risk: pd.Series) -> list[str]:
    if "res_schedule_uncertainty" not in net:
        return []
    if "res_schedule_sample" in net:
        return sample_lines(net)
    spread = net.res_schedule_uncertainty.groupby(["et", "element"]).std_mw.max().sort_values(ascending=False)
    samples = net.res_schedule_risk.samples.max()
    return [
        f"{risk.policy.capitalize()} policy on {samples:,} samples, beta = {risk.beta:g}, gamma = {risk.gamma:g}",
        listing((f"{label(net, *key)} up to +- {amount(mw)} MW" for key, mw in spread.items()), 3),
    ]


def _left_out(net: Net, risk: pd.Series) -> list[str]:
    lines = skipped_outages(net, net.res_schedule_outage)
    if risk.windows > 1 and np.isnan(risk.gap):
        lines.append("What lies beyond each window, so the whole is not proved optimal")
    return [*lines, left_out_of_ac(risk)]
