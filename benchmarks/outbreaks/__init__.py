"""Real time courses: their posteriors, beside a particle filter compiled for each model."""
