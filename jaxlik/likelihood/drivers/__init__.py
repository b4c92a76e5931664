"""The ways of running the search on one data set."""
