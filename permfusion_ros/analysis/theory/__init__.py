"""What can be said of a rig before it runs."""
