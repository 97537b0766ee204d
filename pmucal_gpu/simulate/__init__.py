"""Lines, days and fleets with known truth."""
