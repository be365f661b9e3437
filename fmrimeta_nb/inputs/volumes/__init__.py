"""Images, masks and the anatomy behind them."""
