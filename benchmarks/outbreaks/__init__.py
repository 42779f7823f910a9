"""Real time courses: their posteriors, beside a particle filter that an expert writes for each model."""
