"""Users' map and reduce functions: the process that runs them, and the two that are included."""
