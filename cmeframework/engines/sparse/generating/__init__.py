"""Stationary snapshots of molecules that are born in bursts and then live independent lives."""
