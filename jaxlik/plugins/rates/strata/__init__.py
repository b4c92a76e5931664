"""Pooling across strata or studies."""
