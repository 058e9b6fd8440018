"""The Gaussian-sum filter. It asks the models what a state or a reading is, and never knows."""
