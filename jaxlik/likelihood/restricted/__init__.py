"""The restricted likelihood: exactly for a linear mean, and by Cox and Reid otherwise."""
