"""A job whose driver runs beside the scheduler: `host` starts it there, and `driver` is its process."""
