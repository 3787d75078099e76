"""Compiled scans of the flows that a block of angles causes: a lane for each outage."""

from __future__ import annotations

from ..arrays import Floats, Ints
from ..grid.compiled import compiled
from ..grid.flow_map import Spans


@compiled
def find_far_reaching(angles: Floats, spans: Spans, size: Floats, least: Floats, found: Ints) -> int:
    """List branch and lane, as a flat position, where `size` times the flow is over the branch's `least`."""
    count, lanes = 0, len(size)
    for span in range(len(least)):
        branch, start, end = spans.branch[span], spans.start[span], spans.end[span]
        hits, bar, of_start, of_end = 0, least[branch], spans.of_start[span], spans.of_end[span]
        for lane in range(lanes):
            hits += abs(of_start * angles[start, lane] + of_end * angles[end, lane]) * size[lane] > bar
        for lane in range(lanes if hits else 0):
            found[count] = branch * angles.shape[1] + lane
            count += abs(of_start * angles[start, lane] + of_end * angles[end, lane]) * size[lane] > bar
    return count


@compiled
def keep_worst(
    angles: Floats,
    spans: Spans,
    size: Floats,
    flows: Floats,
    outages: Ints,
    lost: Ints,
    worst: Floats,
    cause: Ints,
) -> None:
    """Raise each branch's `worst` to its flow plus `size` times a lane's, unless it is the one that is `lost`."""
    for span in range(len(flows)):
        branch, start, end = spans.branch[span], spans.start[span], spans.end[span]
        hits, flow, bar = 0, flows[branch], worst[branch]
        of_start, of_end = spans.of_start[span], spans.of_end[span]
        for lane in range(len(size)):
            hits += (
                abs(flow + (of_start * angles[start, lane] + of_end * angles[end, lane]) * size[lane]) > bar
            )
        for lane in range(len(size) if hits or bar < 0 else 0):
            change = (of_start * angles[start, lane] + of_end * angles[end, lane]) * size[lane]
            after = abs(flow + change) * (lost[lane] != branch)
            if after > worst[branch]:
                worst[branch], cause[branch] = after, outages[lane]
