"""How a schedule is found: for a given commitment, over all commitments, and window by window."""
