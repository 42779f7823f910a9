"""Ways to compute a posterior. Each is a function `(problem, rng, **options) -> Fit`; see `interface`."""
