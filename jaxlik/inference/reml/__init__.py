"""Estimates by REML, and tests and intervals from the restricted likelihood."""
