"""Grid resolution against run time."""
