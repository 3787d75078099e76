"""The AC power flow of a plan in any outage state, on the nodes and branches of its `Grid`."""
