"""`fit` and `load`: checking what a user gives, and choosing the kind of model."""
