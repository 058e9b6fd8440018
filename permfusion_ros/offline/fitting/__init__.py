"""Tunes a rig's model to a recording, by the likelihood of its readings."""
