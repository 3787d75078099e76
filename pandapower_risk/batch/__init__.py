"""Many studies of one net, here or on workers."""

from .run import run_batch

__all__ = ["run_batch"]
