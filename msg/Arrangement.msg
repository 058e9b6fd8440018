# Senders' names in order of arrival, and how probable that order is.

string[] order
float64 probability
