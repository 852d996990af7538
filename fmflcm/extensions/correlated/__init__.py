"""Errors that are correlated within a subject."""
