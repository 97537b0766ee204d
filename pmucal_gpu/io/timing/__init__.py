"""Time stamps read, put in order and paired between the ends."""
