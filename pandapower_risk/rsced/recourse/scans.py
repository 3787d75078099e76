"""Compiled scans of a block of transfer flows: a row for each branch, and a column for each outage."""

from __future__ import annotations

from ...arrays import Floats, Ints
from ...grid.compiled import compiled


@compiled
def find_far_reaching(transfers: Floats, size: Floats, least: Floats, found: Ints) -> int:
    """List the flat positions where a transfer of its column's `size` moves a branch by more than its `least`."""
    count, lanes = 0, len(size)
    for branch in range(len(least)):
        hits, bar = 0, least[branch]
        for lane in range(lanes):
            hits += abs(transfers[branch, lane]) * size[lane] > bar
        for lane in range(lanes if hits else 0):
            found[count] = branch * transfers.shape[1] + lane
            count += abs(transfers[branch, lane]) * size[lane] > bar
    return count


@compiled
def keep_worst(
    transfers: Floats, size: Floats, flows: Floats, outages: Ints, lost: Ints, worst: Floats, cause: Ints
) -> None:
    """Raise each branch's `worst` to its flow plus a transfer of `size`, unless it is the one that is `lost`."""
    for branch in range(len(flows)):
        hits, flow, bar = 0, flows[branch], worst[branch]
        for lane in range(len(size)):
            hits += abs(flow + transfers[branch, lane] * size[lane]) > bar
        for lane in range(len(size) if hits or bar < 0 else 0):
            after = abs(flow + transfers[branch, lane] * size[lane]) * (lost[lane] != branch)
            if after > worst[branch]:
                worst[branch], cause[branch] = after, outages[lane]
