"""The compiled solver of one recourse problem. It works on bare arrays, and only `walk` allocates any."""
