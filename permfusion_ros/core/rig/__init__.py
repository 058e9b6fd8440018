"""What a model file describes: the plant, the sensors and the grid of steps."""
