"""Membership that covariates explain."""
