"""`python -m benchmarks.hard`."""

from benchmarks.harness import command

command(obj="benchmarks.hard.suite", prog_name="python -m benchmarks.hard")
