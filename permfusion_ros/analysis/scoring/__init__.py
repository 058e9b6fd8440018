"""How a run did, against its truth and against yardsticks."""
