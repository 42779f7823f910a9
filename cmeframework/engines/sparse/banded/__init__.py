"""Snapshots of one count beside a few states of a gene, whose generator is a narrow band."""
