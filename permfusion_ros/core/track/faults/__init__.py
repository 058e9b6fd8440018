"""A second opinion for a rig of a few sensors, from a filter that has their faults in its model."""
