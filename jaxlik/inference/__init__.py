"""Fits, tests, intervals and profiles: the objects that users hold."""
