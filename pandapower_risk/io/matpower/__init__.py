"""MATPOWER's and PYPOWER's data: files become fields, fields a checked `Case`, and that a net."""

from .changes import read_change_table
from .files import is_matlab_file, read_fields
from .net import case_to_net
from .places import case_places, set_column

__all__ = ["case_places", "case_to_net", "is_matlab_file", "read_change_table", "read_fields", "set_column"]
