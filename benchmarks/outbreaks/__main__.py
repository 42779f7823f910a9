"""`python -m benchmarks.outbreaks`."""

from benchmarks.harness import command

command(obj="benchmarks.outbreaks.suite", prog_name="python -m benchmarks.outbreaks")
