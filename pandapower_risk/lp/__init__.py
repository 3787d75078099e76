"""A small LP layer: the back-end interface, GLOP behind it, and a checked model on top."""
