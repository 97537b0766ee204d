"""Which columns hold the time, and which the phasors of each terminal."""
