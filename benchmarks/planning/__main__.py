"""`python -m benchmarks.planning`."""

from benchmarks.harness import command

command(obj="benchmarks.planning.suite", prog_name="python -m benchmarks.planning")
