"""The `gprisk` command. A command imports what it needs when it runs, so that help is instant."""

from gprisk.cli.app import main

__all__ = ["main"]
