"""Designs, the schemes that make them, and the planner: the paper, in one place."""
