"""Probabilities below the range of doubles, for readings far in a model's tail."""
