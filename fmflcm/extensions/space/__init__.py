"""Errors and clusters that neighbours share."""
