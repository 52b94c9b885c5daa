"""Tuning by gradient through the closed loop."""
