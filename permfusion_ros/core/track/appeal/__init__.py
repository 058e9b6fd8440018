"""A second opinion for a small rig, from a filter that has the sensors' faults in its model."""
