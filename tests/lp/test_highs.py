"""The back end for on/off decisions."""

import pytest
from days import MOST_COSTS, most_day

import pandapower_risk as ppr
from pandapower_risk.lp import highs_library


def test_garbage_that_is_collected_within_a_run_is_destroyed_after_it(monkeypatch):
    """Destroying an instance frees the thread's scheduler, under the feet of the run."""
    library, hear, events = highs_library._library(), highs_library._Listener.__call__, []
    destroy, old = library.Highs_destroy, [highs_library.Highs()]
    handle = old[0]._handle

    def collecting(*arguments):
        if old:
            old.clear()
            events.append("collected")
        hear(*arguments)

    def destroying(own):
        events.extend(["destroyed"] * (own is handle))
        destroy(own)

    monkeypatch.setattr(highs_library._Listener, "__call__", collecting)
    monkeypatch.setattr(library, "Highs_destroy", destroying)
    net, options = most_day(4)
    ppr.runriskschedule(net, **options)
    assert events == ["collected", "destroyed"]
    assert net.res_cost == pytest.approx(MOST_COSTS[4], rel=1e-3)
