"""Rare events, quantiles and shortfall, and the importance sampling behind them."""
