"""What all tables of samples share: layout, numbers, dates, and the even grid behind them."""
