"""The method `track`, which names packets from their history."""
