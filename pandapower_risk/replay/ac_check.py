"""A solution's states in an AC power flow."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from ..ac.network import AcNetwork
from ..ac.power_flow import operable_power_flow, power_flow
from ..ac.state import Readings
from ..checks.elements import check_elements
from ..checks.faults import Faults
from ..errors import NotConvergedError
from ..grid.ac_case import unsupported_options
from ..grid.extract import Conversion, convert_again
from ..grid.ppc import Net
from ..labels import naming
from ..processes import worker_context
from .findings import NOMINAL, Finding, Limits, findings_table
from .pickups import with_pickups
from .set_points import apply_dispatch, as_studied, require_unchanged
from .steps import step_net
from .stored_plan import StoredOutage, nominal_point, stored_outages, wanted_contingencies
from .whole_net import WholeNetReplay

__all__ = ["apply_dispatch", "check_ac"]

# Outages differ in how long they take, so each worker gets several shares.
_TASKS_PER_JOB = 4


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
    found = check.limits.broken(NOMINAL, replay.nominal)
    found += check.run(outages) if min(n_jobs, len(outages)) <= 1 else _in_parallel(check, outages, n_jobs)
    return findings_table(found)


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

    def run(self, outages: list[StoredOutage]) -> list[Finding]:
        return [
            finding
            for stored in outages
            for finding in self.limits.broken(stored.contingency, self.replay.after(stored), self.known)
        ]


_worker_check: _Check


def _start_worker(check: _Check) -> None:
    global _worker_check
    _worker_check = check
    threadpool_limits(1)


def _run_on_worker(outages: list[StoredOutage]) -> list[Finding]:
    return _worker_check.run(outages)


def _in_parallel(check: _Check, outages: list[StoredOutage], n_jobs: int) -> list[Finding]:
    context = worker_context()
    size = math.ceil(len(outages) / n_jobs / _TASKS_PER_JOB)
    tasks = [outages[first : first + size] for first in range(0, len(outages), size)]
    try:
        with ProcessPoolExecutor(min(n_jobs, len(tasks)), context, _start_worker, (check,)) as pool:
            return [finding for found in pool.map(_run_on_worker, tasks) for finding in found]
    except BrokenProcessPool as error:
        raise NotConvergedError(
            "A worker process died, most likely for lack of memory. Try a lower n_jobs."
        ) from error
