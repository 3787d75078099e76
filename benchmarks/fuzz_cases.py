"""Feeds damaged `.m` files and outage lists to their readers, each for the given CPU seconds (default 120).

Each must give a result or an `InputError`, within 10 CPU seconds, and no warning but a `RiskWarning`.
A second argument is the seed.
"""

from __future__ import annotations

import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import pandapower_risk as ppr
from pandapower_risk.io.matpower import read_fields

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from matpower_cases import BUSY_CASE, OUTAGE_LISTS, damaged, triangle

MOST_SECONDS = 10
STATEMENTS = """x = [1 2 3; 4 5 6]; y = {1, 'a'; x, []}; s.a = x'; k = x > 2; e = zeros(0, 3);
x(k) = -x(k) .^ 2; x(end + 1, :) = 1:3; x(:, [1 2]) = x(:, [2 1]) / 2; e(:, 1) = []; n(2, :) = [true false];
y{2, 3} = s; y(1, :) = []; z = [y, {2}; y, 3]'; s.b.c(3) = numel(y{1}); t = ['ab' 'c'; 'def'];
for v = x, if any(v) || all(k(:)), w = [min(v); max(x, 1) * v(1:3)]; end, end
[p, q] = size(repmat(find(k), 2, 1)); r = ismember(sum(x, 2), round(p:-1:q)); s = rmfield(struct('a', r), 'a');
"""


def fuzz(read: Callable[[Path], object], originals: Mapping[str, str], seconds: float, seed: int) -> bool:
    rng, counts, slowest = random.Random(seed), Counter[str](), 0.0
    stop = time.process_time() + seconds
    with tempfile.TemporaryDirectory() as folder:
        while (started := time.process_time()) < stop:
            name = rng.choice(list(originals))
            path, text = Path(folder) / name, damaged(originals[name], rng)
            path.write_bytes(text.encode(rng.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), errors="replace"))
            try:
                read(path)
                outcome = "read"
            except ppr.InputError:
                outcome = "refused"
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                outcome = f"FAILED: {type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
            taken = time.process_time() - started
            slowest, outcome = max(slowest, taken), "FAILED: slow" if taken > MOST_SECONDS else outcome
            if outcome.startswith("FAILED") and not counts[outcome]:
                print(outcome, [line[:200] for line in text.split("\n") if line not in originals[name]][:5])
            counts[outcome] += 1
    print(f"{', '.join(originals)}: {dict(counts)}; the slowest took {slowest:.2f} s", flush=True)
    return not any(outcome.startswith("FAILED") for outcome in counts)


def main(seconds: str = "120", seed: str = "0") -> int:
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", ppr.RiskWarning)
    readers = (
        (ppr.read_case, {"case.m": BUSY_CASE}),
        # Building the net takes most of the time, so the interpreter also has a turn alone.
        (read_fields, {"statements.m": STATEMENTS}),
        (partial(ppr.read_outages, net=ppr.read_case(triangle())), OUTAGE_LISTS),
    )
    passed = [fuzz(read, originals, float(seconds), int(seed)) for read, originals in readers]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
