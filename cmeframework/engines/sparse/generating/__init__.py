"""Snapshots of molecules that are born singly or in bursts, and then live independent lives."""
