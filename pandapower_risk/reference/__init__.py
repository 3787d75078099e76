"""Slower methods, as the report states them, against which the searches are checked."""
