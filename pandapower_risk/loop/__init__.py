"""What all studies share: a model made of parts, and the one loop that solves it."""
