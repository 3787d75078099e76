"""The recourse engine: what each outage costs at one trial dispatch, and the cut that this proves.

`evaluation` has `screening` pick the outages that need action, and `workers` share them out. For each, `engine` states
a `program` on one of the `states`, has it solved from a `stored` region by the `kernel` or else as an `lp`, and makes
`cuts` of the answer.
"""

from .engine import Recourse

__all__ = ["Recourse"]
