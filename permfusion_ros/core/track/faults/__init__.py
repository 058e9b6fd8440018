"""A Gaussian-sum filter over senders and faults, for rigs of a few sensors."""
