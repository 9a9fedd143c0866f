"""The command line. It parses arguments and calls the packages below it."""

from gprisk.cli.app import main

__all__ = ["main"]
