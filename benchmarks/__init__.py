"""Speed and accuracy measurements. `python -m benchmarks --help` lists them; docs/benchmarks.md has the method."""
