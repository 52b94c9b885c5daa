"""Populations of wrong plants, and the closed loop on each of them."""
