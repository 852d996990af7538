"""Predictions for new rows, and the backtest of them."""
