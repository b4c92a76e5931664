"""Batched studies, and where they run."""
