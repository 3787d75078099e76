"""A solution's states in an AC power flow, and the limits that they break."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ..ac.network import AcNetwork, Readings
from ..ac.power_flow import operable_power_flow, power_flow
from ..arrays import Floats, or_default
from ..checks.elements import check_elements
from ..checks.faults import Faults
from ..errors import NotConvergedError
from ..grid.ac_case import unsupported_options
from ..grid.extract import Conversion, convert_again
from ..grid.model import BRANCH_TABLES, Elements
from ..grid.ppc import Net
from ..grid.tables import normal_percent, numbers
from ..labels import naming
from ..processes import worker_context
from .outages import with_pickups
from .set_points import as_studied, require_unchanged
from .steps import step_net
from .stored_plan import StoredOutage, looked_up, nominal_point, stored_outages, wanted_contingencies
from .whole_net import WholeNetReplay

NOMINAL = -1
_ROUNDING = 1e-6
# An outage repeats a nominal violation only if it deepens it by more than this. The slack's is a share of the demand.
_WORSE_PERCENT, _WORSE_PU, _WORSE_SHARE = 1.0, 0.005, 0.001
_DTYPES = {
    "contingency": "int64",
    "kind": object,
    "et": object,
    "element": "int64",
    "value": float,
    "limit": float,
}


def check_ac(
    net: Net,
    contingencies: Iterable[int] | int | None = None,
    *,
    step: Any = None,
    n_jobs: int = 1,
    repeat_nominal: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Replay the nominal state and each outage's recourse in an AC power flow, and list what the DC model missed.

    Parameters
    ----------
    net : pandapowerNet
        Solved by one of the studies. It is left as it is.
    contingencies : int or iterable of int, optional
        Rows of `res_contingency`; by default all that were modelled.
    step : label or int, optional
        Of a schedule: the step to check, as in `step_net`.
    n_jobs : int
        Processes that share the outages; -1 is one for each core.
    repeat_nominal : bool
        List a nominal violation again under every outage. By default it comes again only where the outage
        deepens it: by 1 point of loading, 0.005 per unit, or 0.1 % of the demand at a slack.
    **options
        Those of `runpp`.

    Returns
    -------
    DataFrame
        Empty if all is well. `contingency` is -1 in the nominal state. `kind` is "loading" (in percent),
        "voltage" (per unit), "slack" (MW, with the losses) or "not converged"; `et`, `element`, `value`
        and `limit` say where and by how much.
    """
    net, faults = as_studied(net if step is None else step_net(net, step)), Faults()
    require_unchanged(net)
    n_jobs = (os.cpu_count() or 1) if n_jobs == -1 else n_jobs
    faults.whole("n_jobs", n_jobs)
    faults.flag("repeat_nominal", repeat_nominal)
    check_elements(net, faults)
    faults.raise_any()
    conversion = convert_again(net)
    net = with_pickups(net, conversion)
    outages = stored_outages(net, conversion, wanted_contingencies(net, contingencies))
    kind = WholeNetReplay if unsupported_options(net, options) else _MatrixReplay
    with naming(net):
        replay = kind(net, conversion, options)
    check = _Check(replay, Limits(net, conversion), None if repeat_nominal else replay.nominal)
    n_jobs = min(n_jobs, len(outages))
    after = map(check.after, outages) if n_jobs <= 1 else _in_parallel(check, outages, n_jobs)
    found = chain(check.limits.broken(NOMINAL, replay.nominal), *after)
    return pd.DataFrame(list(found), columns=list(_DTYPES)).astype(_DTYPES)


class _MatrixReplay:
    """The net is converted once, and every outage starts from the nominal voltages."""

    def __init__(self, net: Net, conversion: Conversion, options: Mapping[str, Any]) -> None:
        self._network, self._point = AcNetwork(net, conversion, options), nominal_point(net, conversion)
        if "ac_rounds" in net.res_risk:
            # The solution that the study settled on, which it has told how to reach.
            self.nominal = operable_power_flow(self._network, self._point)[0]
        else:
            self.nominal = power_flow(self._network, self._point)

    def after(self, stored: StoredOutage) -> Readings | None:
        return power_flow(self._network, stored.after_recourse(self._point), stored.outage, self.nominal)


@dataclass(frozen=True)
class _Check:
    replay: _MatrixReplay | WholeNetReplay
    limits: Limits
    known: Readings | None

    def after(self, stored: StoredOutage) -> list[Finding]:
        return self.limits.broken(stored.contingency, self.replay.after(stored), self.known)


_worker_check: _Check


def _start_worker(check: _Check) -> None:
    global _worker_check
    _worker_check = check
    threadpool_limits(1)


def _run_on_worker(stored: StoredOutage) -> list[Finding]:
    return _worker_check.after(stored)


def _in_parallel(check: _Check, outages: list[StoredOutage], n_jobs: int) -> list[list[Finding]]:
    try:
        with ProcessPoolExecutor(n_jobs, worker_context(), _start_worker, (check,)) as pool:
            return list(pool.map(_run_on_worker, outages))
    except BrokenProcessPool as error:
        raise NotConvergedError(
            "A worker process died, most likely for lack of memory. Try a lower n_jobs."
        ) from error


class Finding(NamedTuple):
    contingency: int
    kind: str
    et: str | None = None
    element: int = -1
    value: float = np.nan
    limit: float = np.nan


@dataclass(frozen=True)
class _Band:
    """One kind of limit. Its arrays have a row for the lower bounds and one for the upper; NaN is none."""

    kind: str
    elements: Elements
    nominal: Floats
    after_outage: Floats
    margin: float
    rounding: float = _ROUNDING

    def broken(self, contingency: int, values: Floats, known: Floats | None) -> Iterator[Finding]:
        """`known` are the nominal values, whose violations are not to be repeated."""
        limits = self.nominal if contingency == NOMINAL else self.after_outage
        for side, sign in enumerate((-1, 1)):
            beyond = sign * (values - limits[side]) > self.rounding
            if known is not None:
                reported = sign * (known - self.nominal[side]) > self.rounding
                beyond &= ~reported | (sign * (values - known) > self.margin)
            for at in np.flatnonzero(beyond):
                yield Finding(contingency, self.kind, *self.elements.key(at), values[at], limits[side, at])


class Limits:
    def __init__(self, net: Net, conversion: Conversion) -> None:
        grid, branches = conversion.grid, conversion.grid.branches
        rated = [key for key in branches.positions if key[0] in BRANCH_TABLES]
        # A trafo3w is one element of up to three branches.
        windings = [(branches.positions[key] * 3)[:3] for key in rated]
        self._windings = np.array(windings, dtype=np.int64).reshape(-1, 3).T
        self._nodes = conversion.bus_nodes(net.bus.index)
        self._signs = grid.units.sign
        voltages = np.array([numbers(net.bus, "min_vm_pu"), numbers(net.bus, "max_vm_pu")])
        powers = np.array([_column(net, grid.units, name) for name in ("min_p_mw", "max_p_mw")])
        buses = Elements(np.full(len(net.bus), "bus", dtype=object), net.bus.index.to_numpy())
        demand = np.maximum(-grid.fixed.injection, 0).sum()
        self._bands = (
            _loading_band(net, Elements(branches.et[self._windings[0]], branches.element[self._windings[0]])),
            _Band("voltage", buses, voltages, voltages, _WORSE_PU),
            _Band("slack", grid.units, powers, powers, _WORSE_SHARE * demand, _ROUNDING * max(demand, 1.0)),
        )

    def _values(self, readings: Readings) -> tuple[Floats, Floats, Floats]:
        return (
            np.fmax.reduce(readings.loading_percent[self._windings]),
            np.append(readings.vm_pu, np.nan)[self._nodes],
            np.where(readings.is_slack, self._signs * readings.output, np.nan),
        )

    def broken(
        self, contingency: int, readings: Readings | None, known: Readings | None = None
    ) -> list[Finding]:
        """What the state `known` breaks too is left out, unless it is now materially worse."""
        if readings is None:
            return [Finding(contingency, "not converged")]
        before = (None,) * len(self._bands) if known is None else self._values(known)
        return [
            finding
            for band, values, old in zip(self._bands, self._values(readings), before)
            for finding in band.broken(contingency, values, old)
        ]


def _column(net: Net, elements: Elements, name: str) -> Floats:
    return looked_up(net, elements, lambda _, table: numbers(table, name))


def _loading_band(net: Net, branches: Elements) -> _Band:
    risk, normal = net.res_risk.iloc[0], looked_up(net, branches, normal_percent)
    factor = 1.0 if risk.get("mode") == "preventive" else risk.get("se_factor", 1.0)
    emergency = or_default(_column(net, branches, "max_loading_percent_nminus1"), normal * factor)
    limits = (
        np.array([np.full(len(most), np.nan), np.where(most > 0, most, np.nan)])
        for most in (normal, emergency)
    )
    return _Band("loading", branches, next(limits), next(limits), _WORSE_PERCENT)
