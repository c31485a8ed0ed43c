"""The methods behind `solve`: column generation, the linear program, and the paper's AR-CPO and PDO."""
