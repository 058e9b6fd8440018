"""What became of the readings, and what to tell the user."""
