"""Rigs of readings: the centre filters what the sensors read, and asks whose each reading is."""
