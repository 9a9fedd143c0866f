"""The responses of a large table: they are found on a pilot, and then refined on all the runs."""
