"""`python -m pandapower_risk` is the `pandapower-risk` command."""

from .cli import main

raise SystemExit(main())
