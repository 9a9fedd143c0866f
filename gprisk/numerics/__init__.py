"""Special functions, linear algebra, devices and seeded draws. Knows no model."""
