"""Checks of a fit: nested models, held-out subjects, subsamples and the worst rows."""
