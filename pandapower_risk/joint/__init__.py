"""Outages and forecast errors in one clearing: what joins the parts of `rsced` and `wind`."""
