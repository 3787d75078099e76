"""Runs every study on the bundled cases that suit it."""

import pandapower_risk as ppr

for build, studies in (
    (ppr.cases.two_bus, [ppr.runrsced]),
    (ppr.cases.thirty_bus, [ppr.runrsced]),
    (ppr.cases.two_bus_wind, [ppr.runriskprocure, ppr.runrisklmp]),
    (ppr.cases.five_bus_wind, [ppr.runriskprocure, ppr.runrisklmp]),
    (ppr.cases.five_bus_day, [ppr.runriskschedule]),
):
    for study in studies:
        net, options = build()
        study(net, **options)
        print(ppr.summary(net), end="\n\n")
