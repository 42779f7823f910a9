"""Many parameter values at once, on fixed lists of states."""
