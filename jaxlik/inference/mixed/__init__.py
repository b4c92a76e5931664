"""Linear mixed models from plain arrays, rotated into units that stay small."""
