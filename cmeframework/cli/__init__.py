"""The command `cme`. Commands import the numerical layers when they run, so that --help is quick."""

from cmeframework.cli.commands import main

__all__ = ["main"]
