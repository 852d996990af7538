"""The command line."""

from fmflcm._cli.run import main

__all__ = ["main"]
