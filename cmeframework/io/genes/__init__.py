"""Counts of many genes in many cells, from a table or from AnnData."""

from cmeframework.io.genes.counts import GeneCounts
from cmeframework.io.genes.reader import read_genes

__all__ = ["GeneCounts", "read_genes"]
