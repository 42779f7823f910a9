"""Snapshots of single cells: their likelihoods and posteriors, beside what the field's own tools do."""
