"""What the planes of recourse cuts come to away from the trial that made them."""

import numpy as np

from pandapower_risk.lp.glop import GlopBackend
from pandapower_risk.lp.model import Solver
from pandapower_risk.model.dispatch import Dispatch, new_model
from pandapower_risk.model.security.bought import BoughtReserve
from pandapower_risk.model.security.cuts import CutMaker
from pandapower_risk.model.switches import Switches
from pandapower_risk.recourse.states import ContingencyStates


def cut_values(problem, cuts, here, there, decided=None, on_here=1.0, on_there=1.0, bent=True):
    """`decided` marks the units that may be off. With `bent`, every unit's window has columns for its ends."""
    units, model = problem.grid.units, new_model(problem.grid, Solver(GlopBackend))
    lp, columns = model.lp, np.full(len(units), -1)
    decided = np.zeros(len(units), dtype=bool) if decided is None else decided
    on_here, on_there = (on * np.ones(len(units)) for on in (on_here, on_there))
    columns[decided] = lp.add_columns(decided.sum())
    dispatch = Dispatch(model, problem.grid, Switches(lp, columns, ~decided))
    reserve = BoughtReserve(dispatch, problem)
    lp.x = np.zeros(len(lp.cost))
    lp.x[columns[decided]] = lp.unit * on_here[decided]
    maker = CutMaker(dispatch, ContingencyStates(problem), None, reserve)
    maker._kinked &= bent
    maker._bends |= maker._kinked
    room = np.array([units.upper * on_there - there.output, there.output - units.lower * on_there])
    values = np.zeros(len(cuts))
    for block, planes in maker.planes(cuts, here):
        x = np.zeros(len(lp.cost) + 1)
        x[maker._insets] = np.maximum(room - np.where(on_there > 0, problem.ramp, 0.0), 0.0)
        values[block] = planes.constant + planes.slope @ (there.output - here.output)
        values[block] += planes.while_on @ on_there[decided] + planes.on_columns @ x[planes.columns]
    return values
