"""Users' files into checked arrays."""
