"""The entry point of `python -m gprisk`."""

from gprisk.cli import main

main()
