"""The interest, and the geometry of holding it at a value."""
