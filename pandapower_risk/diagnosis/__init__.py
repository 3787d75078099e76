"""Why a study has no solution. `explain.py` has the one routine, and the other modules each relax one kind of limit."""
