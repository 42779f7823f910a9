"""Stationary distributions on a list of states."""
