"""Rewrites a traced step so that it runs fast on a batch. It knows no statistics."""
