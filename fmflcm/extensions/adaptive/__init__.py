"""The adaptive estimator, its rivals and its calibrated test."""
