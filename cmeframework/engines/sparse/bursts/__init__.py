"""The sparse engine for networks with bursts."""
