"""Corrects the linear model of any study by AC power flows, until the two agree."""
