"""Planners that track setpoints by a quadratic program."""
