"""Initial value problems: time windows, error control, and the solution."""
