"""Whose is each reading: rival histories, each with its own Kalman filter."""
