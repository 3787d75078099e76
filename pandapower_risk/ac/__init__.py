"""The AC power flow of a plan in any outage state, and the correction of any study by it.

The power flow is `network`, `newton`, `power_flow` and `sensitivities`. The correction starts in `loop`, which has a
`corrector` for each `period`.
"""
