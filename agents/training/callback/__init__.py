"""AR-CPO for any SB3 algorithm."""
