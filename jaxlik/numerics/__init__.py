"""Small linear algebra, root finding, sampling and batching. No statistics."""
