"""A sensor's side: readings in, estimates out."""
