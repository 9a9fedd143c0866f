"""`python -m gprisk`."""

from gprisk.cli import main

if __name__ == "__main__":
    main()
