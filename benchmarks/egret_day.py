"""Egret's unit commitment with preventive N-1, on a day that `schedule.py` exported. It runs in Egret's environment."""

import json
import os
import sys
from pathlib import Path

from egret.models.unit_commitment import solve_unit_commitment
from egret.parsers.pglib_uc_parser import create_ModelData

job = json.loads(Path(sys.argv[1]).read_text())
started = sum(os.times()[:4])
data = create_ModelData(job["instance"])
system, elements = data.data["system"], data.data["elements"]
system |= {"baseMVA": 100.0, "reference_bus": job["buses"][0]}
# Egret's limits are soft, and these prices keep them from giving way.
system |= dict.fromkeys(
    ("load_mismatch_cost", "reserve_shortfall_cost", "contingency_flow_violation_cost"), 1e5
)
elements["bus"] = {bus: {"base_kv": 230.0} for bus in job["buses"]}
for name, unit in elements["generator"].items():
    unit["bus"] = name[:3]
elements["load"] = {
    bus: {"bus": bus, "in_service": True, "p_load": {"data_type": "time_series", "values": values}}
    for bus, values in job["loads"].items()
}
usual = {"in_service": True, "branch_type": "line", "resistance": 0.0, "charging_susceptance": 0.0}
elements["branch"] = {name: usual | branch for name, branch in job["branches"].items()}
elements["dc_branch"] = {"link": {"from_bus": "113", "to_bus": "316", "rating_long_term": 100.0}}
elements["contingency"] = {name: {"branch_contingency": name} for name in job["outages"]}
day = data.clone_at_time_indices(range(job["hours"]))
solved = solve_unit_commitment(day, "cbc", mipgap=job["tol"], solver_tee=False)
print(json.dumps({"cost": solved.data["system"]["total_cost"], "seconds": sum(os.times()[:4]) - started}))
