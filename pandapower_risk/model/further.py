"""Parts beyond those that every study has. A net asks for one, and no search or writer needs to know of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..arrays import NO_INTS, Floats, Ints
from ..errors import InputError, listing
from ..grid.model import Elements, Grid
from ..grid.violations import Violation, violation
from ..lp.model import Term
from .commitment import Commitment
from .horizon import Horizon
from .parts import HorizonPart, Room, Values
from .rows import add_columns, add_rows, values_of

Lookup = Callable[[Ints], Floats]


@dataclass(frozen=True)
class PartResults:
    """What a `FurtherPart` reports of one step. Money is by the hour, in arrays over the part's `units`.

    Parameters
    ----------
    tables : dict
        ``{table: {column: array}}``, where each table's name begins with the part's. A period gets
        ``res_<table>``, and a schedule ``res_schedule_<table>``. A column with its table's own name is the index
        in a period. The single values under ``"risk"`` join `res_risk`, or `res_schedule_risk`.
    paid : array, optional
        What the settlement pays each unit for this part. Negative is a charge.
    paid_by_demand : bool
        Whether fixed demand bears that, by its size. Otherwise the operator's surplus does.
    cost : array, optional
        Each unit's own share of what the part's variables cost. A schedule adds it to `cost_eur`.
    output_price : array, optional
        What one more MW of its output would cost each unit through this part, for `lost_opportunity_eur`.
    """

    tables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    paid: Floats | None = None
    paid_by_demand: bool = False
    cost: Floats | None = None
    output_price: Floats | None = None


class FurtherPart(HorizonPart):
    """Variables, costs and rows that a plugin adds to the nominal plan of every study, through `risk_parts`.

    A subclass sets `name`, and defines `read`, `attach` and `results`. One period is one step of an hour.
    Variables and rows are arrays of their numbers, in which -1 stands for none and counts as zero.

    Attributes
    ----------
    name : str
        A lower-case word, with which the names of its tables begin.
    varying : dict
        The columns of its input that a profile may set, as ``{table: [column, ...]}``.
    given : list
        What `read` returned in each step.
    hours : float
        The length of a step.
    units
        Every unit that is in service in some step. Its arrays `et` and `element` name them.
    output : array
        The variables of the units' power, by step and unit, in MW into the grid.
    """

    name: ClassVar[str] = ""
    varying: ClassVar[Mapping[str, Sequence[str]]] = {}

    def __init__(self, commitment: Commitment, output: Ints) -> None:
        super().__init__(commitment.model)
        self._commitment, self.horizon = commitment, commitment.horizon
        self.given: list[Any] = [step.grid.further.get(type(self)) for step in self.horizon.steps]
        self.hours, self.output, self.room = self.horizon.hours, output, Room.none(output.shape)
        self.units: Elements = self.horizon.fleet
        self._variables, self._rows = np.zeros((len(output), 0), dtype=np.int64), NO_INTS
        self.attach()

    @classmethod
    def read(cls, net: Any) -> Any:
        """Check and return its input, or None if the net does not ask for it. Raise `InputError` for bad input.

        A schedule calls it in each step, with that step's profile values in the net. Return copies, not views.
        """
        raise NotImplementedError

    def attach(self) -> None:
        """Add its variables and rows. A study may state several models, and each must get the same ones."""
        raise NotImplementedError

    def results(self, step: int, value: Lookup, price: Lookup) -> PartResults:
        """Report the step at this position.

        ``value(variables)`` is their solution. ``price(rows)`` is by how much `res_cost` rises with their bounds,
        which is NaN for a plan that is not optimal.
        """
        return PartResults()

    @classmethod
    def step_by_step(cls, given: Any) -> bool:
        """Whether each of its rows holds within one step. A rolling horizon refuses it otherwise."""
        return False

    @classmethod
    def describe(cls, tables: Mapping[str, Any], hours: float) -> list[str]:
        """Lines for the summary, from its DataFrames by name. Those of a schedule have a column `step`."""
        return [f"See the table of {listing(tables)}"]

    def add_variables(self, where: Any, lower: Any = 0.0, upper: Any = np.inf, cost: Any = 0.0) -> Ints:
        """One wherever `where` is true, whose first axis is the steps. `cost` is by the hour, in every outcome."""
        where = np.asarray(where, dtype=bool)
        if where.shape[:1] != self.output.shape[:1]:
            raise InputError(f"The variables of {self.name} need a first axis of {len(self.output)} steps.")
        variables = add_columns(self.lp, where, lower, upper, cost)
        self._variables = np.hstack([self._variables, variables.reshape(len(variables), -1)])
        return variables

    def add_rows(self, where: Any, terms: list[Term], lower: Any = -np.inf, upper: Any = np.inf) -> Ints:
        """One wherever `where` is true: ``lower <= sum of variables * coefficients <= upper``.

        Each term is a pair of those two, in the shape of `where` or with one more axis to sum over. No variable
        may appear twice in a row.
        """
        rows = add_rows(self.lp, np.asarray(where, dtype=bool), terms, lower, upper)
        self._rows = np.append(self._rows, rows[rows >= 0])
        return rows

    def may_break(self, rows: Ints, explain: Callable[..., str], weight: float = 1e-3) -> None:
        """Mark rows that may be impossible. `InfeasibleError` then quotes ``explain(excess, *position)``.

        The rows of least `weight` for their excess break first. A branch's MW weighs 1.
        """

        def name(excess: float, _side: int, _only: int, *position: int) -> Violation:
            return violation(self.name, (self.name, -1), excess, explain(excess, *position))

        self.model.limit(rows[None], name, weight)

    def by_unit(self, values: Iterable[Mapping[tuple[str, int], float] | None]) -> Floats:
        """An array by step and unit, from a dict by ``(et, element)`` for each step. What is missing is zero."""
        keys = list(self.units.positions)
        return np.array([[(own or {}).get(key, 0.0) for key in keys] for own in values], dtype=float)

    @cached_property
    def on(self) -> Ints:
        """Variables by step and unit, which are 1 where it runs, and 0 where it is off or out of service."""
        decided, live = self._commitment.on, self.horizon.live
        on = self.add_variables(live, lower=1.0 * (decided < 0), upper=1.0)
        self.add_rows(live & (decided >= 0), [(on, self._commitment.whole), (decided, -1.0)], 0.0, 0.0)
        return on

    @classmethod
    def _read(cls, net: Any, arguments: Mapping[str, Any]) -> Any:
        """For a part of our own that depends on the study's arguments too."""
        return cls.read(net)

    @classmethod
    def payment_column(cls) -> str:
        return f"{cls.name}_eur"

    @property
    def _columns(self) -> Ints:
        return np.append(self.output, self._variables)

    def values(self) -> Values:
        return {f"part {self.name}": values_of(self._columns, self.lp.x), f"cost of {self.name}": self.cost()}

    def prices(self) -> Values:
        return {f"part {self.name}": self.hours * values_of(self._rows, self.lp.duals)}

    def cost(self) -> Floats:
        costs: Floats = values_of(self._variables, self.lp.cost) * values_of(self._variables, self.lp.x)
        return np.sum(costs, axis=1)

    def report(self, step: int, values: Values, prices: Values) -> PartResults:
        """They may come from another model of the same horizon, since both are in the order of their making."""
        key = f"part {self.name}"
        found = self.results(step, _lookup(self._columns, values[key]), _lookup(self._rows, prices[key]))
        if foreign := [name for name in found.tables if name != "risk" and not name.startswith(self.name)]:
            raise InputError(
                f"The names of the tables of {self.name} must begin so, unlike {listing(foreign)}."
            )
        return found


def _lookup(numbers: Ints, values: Floats) -> Lookup:
    spread = np.zeros(numbers.max(initial=-1) + 2)
    spread[numbers] = values
    return lambda wanted: spread[wanted]


def require_step_by_step(horizon: Horizon) -> None:
    """For one of several windows."""
    asked = (item for step in horizon.steps for item in step.grid.further.items())
    if parts := {part.name for part, given in asked if not part.step_by_step(given)}:
        raise InputError(
            f"A rolling horizon cannot take {listing(sorted(parts))}, which spans all steps. Leave window out."
        )


def require_no_further_parts(grid: Grid, what: str, remedy: str) -> None:
    """For a method that knows only the dispatch and its risk."""
    if grid.further:
        raise InputError(f"{what} cannot take {listing(part.name for part in grid.further)}. {remedy}")
    if len(sellers := np.flatnonzero(grid.units.sells_reserve.any(axis=0))):
        raise InputError(
            f"{what} cannot buy reserve, and up_reserve_eur_per_mw or down_reserve_eur_per_mw is set on "
            f"{listing(map(grid.units.label, sellers))}. {remedy}"
        )
