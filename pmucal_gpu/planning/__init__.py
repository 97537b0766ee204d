"""A utility's network model: its lines as a fleet's manifest, and a fleet's results written back into it."""
