"""The `bayesfanova` command."""

from bayesfanova.cli.options import main

__all__ = ["main"]
