"""Filtering logs, and fitting models to them."""
