"""A result, told to a person."""
