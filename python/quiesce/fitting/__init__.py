"""Curves through noisy points, and the solvers behind them."""
