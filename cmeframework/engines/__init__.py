"""Ways to solve the master equation, behind one protocol."""
