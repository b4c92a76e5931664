"""The profile likelihood of one interest: constrained fits, the scan, and the limits."""
