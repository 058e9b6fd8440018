"""Who sent what: orders, assignments, and the result that every method gives."""
