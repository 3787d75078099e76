"""Several steps at once: the parts that join them, and the searches over them."""
