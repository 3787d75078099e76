"""Draws poland.png, the README's picture of the demo's result: python docs/images/poland.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandapower as pp
import pandapower.networks
from PIL import Image

import pandapower_risk as ppr


def draw(net: pp.pandapowerNet, path: Path) -> None:
    # The case's coordinates are not geographic either, and the computed layout keeps regions together.
    net.bus["geo"] = None
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), width_ratios=(4, 3), layout="constrained")
    ppr.plotting.price_map(net, left).set_title(f"Prices at {len(net.bus):,} buses (computed layout)")
    left.figure.axes[-1].set_ylabel("EUR/MWh")
    ppr.plotting.riskiest_outages(net, right, count=10)
    outages = len(net.res_contingency)
    figure.suptitle(f"The Polish grid, dispatched for the least CVaR over {outages:,} outages", weight="bold")
    figure.savefig(path, dpi=110, bbox_inches="tight")
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    poland = pandapower.networks.case3120sp()
    pp.runrsced(poland, alpha=0.99, overload_penalty=1e4, islanding="balance")
    draw(poland, Path(__file__).with_suffix(".png"))
