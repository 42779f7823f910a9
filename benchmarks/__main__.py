"""`python -m benchmarks`: speed, memory and error beside their targets."""

from benchmarks.harness import command

command(obj="benchmarks.suite", prog_name="python -m benchmarks")
