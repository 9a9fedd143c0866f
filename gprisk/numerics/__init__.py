"""Special functions, linear algebra, devices and random streams. Nothing here knows a model."""
