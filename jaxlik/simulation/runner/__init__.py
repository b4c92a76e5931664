"""Runs a counting task in chunks, on threads or a cluster, and keeps the counts in a folder."""

from jaxlik.simulation.runner.counts import StudyCounts as StudyCounts
from jaxlik.simulation.runner.run import read_counts as read_counts
from jaxlik.simulation.runner.run import run_chunks as run_chunks
