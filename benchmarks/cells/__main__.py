"""`python -m benchmarks.cells`."""

from benchmarks.harness import command

command(obj="benchmarks.cells.suite", prog_name="python -m benchmarks.cells")
