"""Gradients, information, designs, and posteriors of dozens of parameters."""
