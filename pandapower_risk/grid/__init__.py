"""From a pandapower net to frozen arrays, with shift and outage factors."""
