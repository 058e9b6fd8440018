"""Who lies: rival theories, each with its own histories."""
