"""Xu and Li's equations and Algorithm 1."""
