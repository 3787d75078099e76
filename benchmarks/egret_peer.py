"""Preventive N-1 in Egret with CBC, at its best setting. It runs in an environment of its own."""

import json
import logging
import os
import sys
import warnings

import numpy as np
from egret.data.model_data import ModelData
from egret.models.scopf import solve_scopf

BASE_MVA = 100.0
# Egret's default comes first, and also pays for its imports.
VIOLATIONS_AT_ONCE = (5, 20, 100, 500)


def model(data: dict[str, np.ndarray]) -> ModelData:
    buses = {str(at): {"base_kv": 400.0, "vm": 1.0, "va": 0.0} for at in range(len(data["demand"]))}
    loads = {
        bus: {"bus": bus, "p_load": float(mw), "in_service": True} for bus, mw in zip(buses, data["demand"])
    }
    units = {
        str(at): {"bus": str(bus), "p_min": lower, "p_max": upper, "pg": lower, "in_service": True}
        | {
            "p_cost": {
                "data_type": "cost_curve",
                "cost_curve_type": "polynomial",
                "values": {0: 0.0, 1: cost},
            }
        }
        for at, (bus, lower, upper, cost) in enumerate(
            zip(*(data[key].tolist() for key in ("unit_bus", "lower", "upper", "cost")))
        )
    }
    branches = {
        str(at): {
            "from_bus": str(int(start)),
            "to_bus": str(int(end)),
            "branch_type": "line",
            "in_service": True,
        }
        | {"resistance": 0.0, "reactance": BASE_MVA / b, "charging_susceptance": 0.0}
        | dict.fromkeys(("rating_long_term", "rating_short_term", "rating_emergency"), limit)
        for at, (start, end, b, limit) in enumerate(
            zip(*(data[key].tolist() for key in ("start", "end", "b", "limit")))
        )
    }
    outages = {str(at): {"branch_contingency": str(at)} for at in np.flatnonzero(data["outages"])}
    elements = {"bus": buses, "load": loads, "generator": units, "branch": branches, "contingency": outages}
    system = {"baseMVA": BASE_MVA, "reference_bus": "0", "reference_bus_angle": 0.0}
    return ModelData({"elements": elements, "system": system})


def main(path: str) -> dict[str, float]:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    data, answers = dict(np.load(path)), []
    for count in VIOLATIONS_AT_ONCE:
        # CBC is a process of its own, whose time counts too.
        case, started = model(data), sum(os.times()[:4])
        solved = solve_scopf(
            case, "cbc", solver_tee=False, ptdf_options={"max_violations_per_iteration": count}
        )
        objective = solved.data["system"]["total_cost"]
        answers.append({"seconds": sum(os.times()[:4]) - started, "objective": objective, "setting": count})
    return min(answers, key=lambda answer: answer["seconds"])


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1])))
