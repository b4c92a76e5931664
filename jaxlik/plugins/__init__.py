"""Models and methods of one field each, built on the public engine."""
