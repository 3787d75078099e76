"""One pass over the input, before any solve, that reports every fault together."""
