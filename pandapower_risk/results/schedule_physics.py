"""What phase shifters and the AC correction add to one step's rows of a schedule's tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..ac.corrector import Replay
from ..ac.model import AcModel
from ..arrays import Floats, Ints
from ..grid.model import Grid
from ..grid.ppc import Net
from ..grid.prices import Prices
from ..grid.shifters import Shifters
from ..grid.tables import flags
from .ac import loading_prices, loss_prices, loss_surplus, losses_mw
from .nominal import or_nan
from .shifters import shifter_angles, with_turns

StepTables = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class StepPhysics:
    """`plain` is the step's grid as the net has it. `model` is None without `ac=True`."""

    net: Net
    plain: Grid
    shifters: Shifters
    model: AcModel | None

    def add_shifters(self, tables: StepTables, grid: Grid, output: Floats) -> None:
        """This also takes out the rows of all that the model has added."""
        count, shifters, branches = len(self.plain.branches), self.shifters, tables["res_schedule_branch"]
        of_angles = branches["mu"][count : count + len(shifters)]
        branches.update({name: values[:count].copy() for name, values in branches.items()})
        branches["mu"][shifters.branch] += of_angles
        own = len(self.plain.side.names)
        tables["res_constraint"] = {name: values[:own] for name, values in tables["res_constraint"].items()}
        # Every step has the same columns, even one whose shifters are out of service.
        if flags(self.net.trafo, "controllable", False).any():
            for name, values in shifter_angles(self.net, grid, shifters, output).items():
                branches[str(name)] = np.full(count, np.nan)
                branches[str(name)][shifters.branch] = values
            moves = with_turns(pd.DataFrame(tables["res_schedule_recourse"]), shifters)
            tables["res_schedule_recourse"] = {str(name): values.to_numpy() for name, values in moves.items()}


def add_step_ac(tables: StepTables, replay: Replay, prices: Prices, nodes: Ints, rows: Ints) -> None:
    """`nodes` are those of the buses, and `rows` those of the step's outages among all that were asked for."""
    bus, branches, state = tables["res_schedule_bus"], tables["res_schedule_branch"], replay.state
    count, survey = len(branches["mu"]), replay.survey
    bus["lam_loss"] = or_nan(loss_prices(replay, prices), nodes)
    bus["lam_congestion"] = bus["lam_congestion"] - bus["lam_loss"]
    bus["vm_pu"] = np.full(len(nodes), np.nan) if state is None else or_nan(state.vm_pu, nodes)
    branches["mu"] = branches["mu"] + loading_prices(replay, prices)[:count]
    branches["pl_mw"] = np.full(count, np.nan) if state is None else state.losses_mw
    if state is not None:
        branches["p_mw"], branches["loading_percent"] = state.power_mva[0].real, state.loading_percent
    tables["res_schedule_risk"] |= {
        "losses_mw": losses_mw(replay),
        "loss_surplus": loss_surplus(replay, prices),
        "ac_mismatch_mw": np.abs(replay.mismatch_mw).sum(),
    }
    outages = tables["res_schedule_contingency"]
    positions = np.searchsorted(rows, np.asarray(outages["contingency"])).tolist()
    outages["ac_overload_mva"] = np.array(
        [survey.overload_mva.get(at, np.nan) if survey else np.nan for at in positions]
    )
    if survey is not None:
        outages["status"] = np.where(
            np.isin(positions, list(survey.diverged)), "not converged", outages["status"]
        ).astype(object)
        branches["worst_contingency"] = np.append(rows, -1)[survey.worst_cause[1]]
        branches["worst_loading_percent"] = np.where(
            survey.worst_cause[1] >= 0, survey.worst_percent[1], np.nan
        )
