"""The margins parts: room for the forecast errors, before and after each outage."""
