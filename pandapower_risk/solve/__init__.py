"""The searches that solve a model, and their policies."""
