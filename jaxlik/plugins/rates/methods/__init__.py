"""The methods that invert no score, and the choice among all methods for single tables."""
