"""The ways to write down a prior over the order of arrival."""
