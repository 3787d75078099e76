"""The compiled solver of one recourse problem. It works on bare arrays, and only `walk` allocates any.

`walk` chooses the rows and columns that matter, `simplex` solves for those, and `basis` keeps its inverse.
"""
