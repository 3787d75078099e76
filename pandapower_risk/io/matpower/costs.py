"""A case's gencost and dclinecost."""

from __future__ import annotations

import numpy as np
import pandapower as pp

from ...arrays import Floats
from ...errors import InputError, warn
from ...grid.ppc import Net
from .case import Case
from .columns import Cost, CostModel
from .places import NOWHERE, Place, set_optional

_MOST_COEFFICIENTS = 3


def add_costs(net: Net, case: Case, units: list[Place], dclines: list[Place]) -> None:
    polynomials: dict[Place, Floats] = {}
    curves: dict[Place, tuple[list[list[float]], float]] = {}
    for key, matrix, places in (("gencost", case.gencost, units), ("dclinecost", case.dclinecost, dclines)):
        _check_row_count(case.name, key, matrix, len(places))
        for number, (place, row) in enumerate(zip(places, matrix), start=1):
            if place == NOWHERE:
                continue
            where = f"{case.name}: {key} row {number}"
            values = _values(row, where)
            if row[Cost.MODEL] == CostModel.POLYNOMIAL:
                polynomials[place] = _coefficients(values, where)
            else:
                curves[place] = _pieces(values, where)
    if polynomials:
        tables, elements = map(list, zip(*polynomials))
        constant, linear, quadratic = np.array(list(polynomials.values())).T
        pp.create_poly_costs(
            net, elements, tables, linear, cp0_eur=constant, cp2_eur_per_mw2=quadratic, check=False
        )
    if curves:
        tables, elements = map(list, zip(*curves))
        pp.create_pwl_costs(net, elements, tables, [points for points, _ in curves.values()], check=False)
        net.pwl_cost["cp0_eur"] = [offset for _, offset in curves.values()]
    for column, source in (("startup_cost_eur", Cost.STARTUP), ("shutdown_cost_eur", Cost.SHUTDOWN)):
        given = case.gencost[: len(units), source]
        if given.any():
            set_optional(net, units, column, given)


def _check_row_count(name: str, key: str, matrix: Floats, count: int) -> None:
    if 0 < len(matrix) < count:
        elements = "generators" if key == "gencost" else "dclines"
        raise InputError(f"{name}: {key} has {len(matrix)} rows for {count} {elements}.")
    if np.nan_to_num(matrix[count:, Cost.COST :]).any():
        what = ", the costs of reactive power," if key == "gencost" and len(matrix) == 2 * count else ""
        warn(f"{name}: the rows of {key} after the first {count}{what} are not read.")


def _values(row: Floats, where: str) -> Floats:
    model, count = row[Cost.MODEL], row[Cost.NCOST]
    if model not in list(CostModel):
        raise InputError(f"{where}: MODEL must be 1 (a curve) or 2 (a polynomial), and is {model:g}.")
    needed = count * (2 if model == CostModel.PW_LINEAR else 1)
    if count.is_integer() and 0 <= needed <= len(row) - Cost.COST:
        values = row[Cost.COST : Cost.COST + int(needed)]
        if np.isfinite(values).all():
            return values
    raise InputError(f"{where}: NCOST is {count:g}, which {needed:g} finite numbers must follow.")


def _coefficients(values: Floats, where: str) -> Floats:
    """Constant, linear and quadratic."""
    if values[:-_MOST_COEFFICIENTS].any():
        raise InputError(f"{where} must be a polynomial of degree 2 at most.")
    return np.append(values[::-1], np.zeros(_MOST_COEFFICIENTS))[:_MOST_COEFFICIENTS]


def _pieces(values: Floats, where: str) -> tuple[list[list[float]], float]:
    """pandapower's [from_mw, to_mw, slope] for each piece, and the cost where the first piece meets 0 MW."""
    power, cost = values[::2], values[1::2]
    step, rise = np.diff(power), np.diff(cost)
    if len(power) < 2 or (step < 0).any() or rise[step == 0].any():
        raise InputError(f"{where} must be a curve of two points or more, with rising MW.")
    pieces = np.column_stack([power[:-1], power[1:], rise / step])[step > 0].tolist()
    pieces = pieces or [[float(power[0]), float(power[0]), 0.0]]
    return pieces, cost[0] - pieces[0][2] * power[0]
