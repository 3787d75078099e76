"""Peak memory."""

import resource
import sys


def peak_megabytes() -> float:
    """The whole process's peak, with Python and the imported packages."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
