"""What a rig of readings believes of the world: its states, its motion, and what sensors read."""
