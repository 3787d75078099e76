"""Draws poland.png, the README's picture of the demo's result: python docs/images/poland.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandapower as pp
import pandapower.networks
from PIL import Image

import pandapower_risk as ppr


def draw(net: pp.pandapowerNet, path: Path) -> None:
    risk = net.res_risk.iloc[0]
    # The case's coordinates are not geographic either, and the computed layout keeps regions together.
    net.bus["geo"] = None
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8), width_ratios=(3, 2), layout="constrained")
    ppr.plotting.price_map(net, left).set_title(f"Prices at {len(net.bus):,} buses (computed layout)")
    left.figure.axes[-1].set_ylabel("EUR/MWh")
    ppr.plotting.riskiest_outages(net, right, count=10)
    figure.suptitle(
        f"Poland against {len(net.res_contingency):,} outages: {risk.nominal_cost - risk.plain_cost:,.0f} EUR/h "
        f"more for the dispatch cuts the CVaR by {risk.plain_cvar - risk.cvar:,.0f} EUR/h",
        fontweight="bold",
    )
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    poland = pandapower.networks.case3120sp()
    pp.runrsced(poland, overload_penalty=1e4, islanding="balance")
    draw(poland, Path(__file__).with_suffix(".png"))
