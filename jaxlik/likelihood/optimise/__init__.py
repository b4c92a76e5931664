"""The search for a maximum, as pure functions that see no model."""
