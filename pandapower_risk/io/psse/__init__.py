"""PSS/E RAW files. pypowsybl converts the equipment, and the file's own records give what it leaves out."""

from .net import read_raw

__all__ = ["read_raw"]
