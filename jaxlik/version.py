"""The release's number. The build reads it here, and CONTRIBUTING.md says when it moves."""

__version__ = "0.3.0"
