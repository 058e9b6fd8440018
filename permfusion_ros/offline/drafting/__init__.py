"""Drafts a rig of readings from a bag's standard messages. `drafter.draft_rig` has the steps."""
