"""The R-SCED examples of PSERC publication 21-11, chapter 2."""

from __future__ import annotations

import numpy as np
import pandapower.networks

from .building import Case, small_net


def two_bus() -> Case:
    """The report's two-bus example, reconstructed from its Table 2.1.

    Each bus has 10 MW of load and a 30 MW unit, costing 1 and 2. Two lines of equal reactance, rated
    5 and 10 MW, each fail with probability 0.01. In five minutes the units move 2.5 and 1 MW. The
    report prints half that ramp for the first unit, which on this net does not give its table.

    Returns
    -------
    Case
    """
    lines = [(1, 2, 0.1, 5.0), (1, 2, 0.1, 10.0)]
    net = small_net(
        "two buses", [(0, 0), (1, 0)], {1: 10.0, 2: 10.0}, lines, [(1, 30.0, 1.0), (2, 30.0, 2.0)]
    )
    net.ext_grid["ramp_mw_per_min"], net.gen["ramp_mw_per_min"] = 0.5, 0.2
    net.line["outage_probability"] = 0.01
    return Case(net, {"voll": 30.0, "da_factor": 1.75, "se_factor": 1.25})


def thirty_bus() -> Case:
    """The report's 30-bus study, rebuilt on pandapower's `case30`.

    The report's figures appear to be per unit on 100 MVA. So the units at buses 13, 22, 23 and 27 have
    300 MW each at its costs, and five lines have the limits of its Table 2.2 times 100. The rest is
    assumed: loads are 1.15 times those of `case30`, the units at buses 1 and 2 cost 0.5 and 1.1, and
    each outage has probability 0.005. Ramps alone are taken as printed, 0.2 MW a minute, since 20 MW
    a minute would let redispatch mend every outage. The results resemble the report's, and are not its numbers.

    Returns
    -------
    Case
    """
    net = pandapower.networks.case30()
    net.name = "thirty buses"
    # pandapower has retired this column of its own file, and refuses to add trafos beside it.
    net["trafo"] = net.trafo.drop(columns="tap_phase_shifter", errors="ignore")
    net.load[["p_mw", "q_mvar"]] *= 1.15
    # The report counts buses from 1, and case30 from 0.
    net.gen.loc[(net.gen.bus + 1).isin([13, 22, 23, 27]), "max_p_mw"] = 300.0
    costs = {1: 0.5, 2: 1.1, 13: 1.4, 22: 1.8, 23: 1.6, 27: 1.7}
    net.poly_cost["cp1_eur_per_mw"] = [
        costs[net[et].bus[at] + 1] for et, at in zip(net.poly_cost.et, net.poly_cost.element)
    ]
    net.poly_cost["cp2_eur_per_mw2"] = 0.0
    for (start, end), limit in {
        (12, 16): 33.0,
        (14, 15): 39.6,
        (16, 17): 36.0,
        (15, 18): 31.9,
        (10, 20): 31.2,
    }.items():
        row = (net.line.from_bus == start - 1) & (net.line.to_bus == end - 1)
        net.line.loc[row, "max_i_ka"] = limit / net.bus.vn_kv[start - 1] / np.sqrt(3)
    net.ext_grid["ramp_mw_per_min"] = net.gen["ramp_mw_per_min"] = 0.2
    return Case(net, {"voll": 90.0, "probability": 0.005})
