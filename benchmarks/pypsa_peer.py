"""Preventive N-1 in PyPSA with HiGHS. It runs in an environment of its own, on arrays that `harness.py` exports."""

import json
import logging
import sys
import time
import warnings

import numpy as np
import pypsa
from memory import peak_megabytes


def main(path: str) -> dict[str, float]:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    data, network = np.load(path), pypsa.Network()

    def names(values: np.ndarray) -> list[str]:
        return [str(int(value)) for value in values]

    buses, lines, units = (names(np.arange(len(data[key]))) for key in ("demand", "b", "cost"))
    size = np.maximum(np.maximum(data["upper"], -data["lower"]), 1e-9)
    network.add("Bus", buses)
    network.add("Load", buses, bus=buses, p_set=data["demand"])
    network.add(
        "Line",
        lines,
        bus0=names(data["start"]),
        bus1=names(data["end"]),
        x=1 / data["b"],
        s_nom=data["limit"],
    )
    limits = {"p_nom": size, "p_min_pu": data["lower"] / size, "p_max_pu": data["upper"] / size}
    network.add("Generator", units, bus=names(data["unit_bus"]), marginal_cost=data["cost"], **limits)
    outages = network.lines.index[data["outages"]]
    started = time.process_time()
    network.optimize.optimize_security_constrained(
        branch_outages=outages, solver_name="highs", solver_options={"output_flag": False}
    )
    return {
        "seconds": time.process_time() - started,
        "objective": network.objective,
        "megabytes": peak_megabytes(),
    }


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1])))
