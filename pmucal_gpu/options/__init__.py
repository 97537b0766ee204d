"""What the user chooses. Free of heavy imports, for `--help`."""
