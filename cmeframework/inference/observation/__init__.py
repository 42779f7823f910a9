"""Noise models, and their ties to a network and a table."""
