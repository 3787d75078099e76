"""The recourse engine: what each outage costs at one trial dispatch, and the cut that this proves."""

from .engine import Recourse

__all__ = ["Recourse"]
