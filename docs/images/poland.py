"""Draws poland.png, the README's picture of the demo's result: python -m docs.images.poland"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandapower as pp
from PIL import Image

import pandapower_risk as ppr
from cases.demo import OPTIONS, poland

if __name__ == "__main__":
    net, path = poland(), Path(__file__).with_suffix(".png")
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    for study, side, title in zip(
        (pp.runriskassess, pp.runriskredispatch), axes, ("At its own set points", "After redispatch")
    ):
        study(net, **OPTIONS)
        chance = f"{100 * net.res_risk.shed_probability[0]:.2g} %"
        ppr.plotting.riskiest_outages(net, side, count=10).set_title(
            f"{title}: a {chance} chance of shedding"
        )
    figure.suptitle(f"The Polish grid's riskiest outages, of {len(net.res_contingency):,}", weight="bold")
    figure.savefig(path, dpi=110, bbox_inches="tight")
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
