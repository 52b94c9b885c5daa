"""Planners that solve a nonlinear program on a scenario tree."""
