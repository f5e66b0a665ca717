"""``paper`` and the underdamped schemes, which take steps of a fixed dt."""
