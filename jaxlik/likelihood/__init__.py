"""Pure traced functions: derivatives, S, q, statistics and the maximiser."""
