"""Measurements as users give them, and as checked tables."""
