"""Lines, recordings and the equations that join them. Nothing here reads or writes a file."""
