"""A guided particle filter on the exact simulator. Its answers carry sampling noise, and say how much."""

from cmeframework.engines.particles.engine import ParticleEngine

__all__ = ["ParticleEngine"]
