"""One parameter value at a time, on a list of states that follows the probability."""
