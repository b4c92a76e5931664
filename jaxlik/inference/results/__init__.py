"""The results that users hold."""
