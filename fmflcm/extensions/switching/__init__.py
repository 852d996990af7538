"""Subjects who move from one cluster to another."""
