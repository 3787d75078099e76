"""A solved net, replayed: as set points, in an AC power flow, or on other samples."""
