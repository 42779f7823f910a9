"""The state space as the modes of a tensor, and the generator as a tensor train on them."""
