"""Associations over the whole population, within subjects and between them."""
