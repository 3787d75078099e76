"""The Polish grid's own set points: how risky they are, and what it costs to secure them.

python cases/demo.py [options of `pandapower-risk riskassess`]
"""

import sys
import tempfile

import pandapower as pp
import pandapower.networks

from pandapower_risk.cli import main

OPTIONS = {"overload_penalty": 1e4, "islanding": "balance"}


def poland() -> pp.pandapowerNet:
    """The bids are synthetic: a unit asks its fuel cost and 5 more to go up, and 10 to go down."""
    net = pandapower.networks.case3120sp()
    net.poly_cost["redispatch_up_eur_per_mw"] = net.poly_cost.cp1_eur_per_mw + 5
    net.poly_cost["redispatch_down_eur_per_mw"] = 10.0
    return net


if __name__ == "__main__":
    options = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(poland(), case := f"{folder}/poland.json")
        print("1. How risky are the grid's own set points?\n", flush=True)
        if failed := main(["riskassess", case, *options, *sys.argv[1:]]):
            sys.exit(failed)
        print("\n2. What is the cheapest change that secures them, at synthetic bids?\n", flush=True)
        sys.exit(main(["riskredispatch", case, *options, "--report", "demo.html", *sys.argv[1:]]))
