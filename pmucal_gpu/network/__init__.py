"""All lines of a network calibrated together, from each one's stored summary."""
