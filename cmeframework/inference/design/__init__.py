"""What data can tell: gradients, profile likelihoods, Fisher information, and the best next experiment."""
