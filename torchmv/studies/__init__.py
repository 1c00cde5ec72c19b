"""Studies that solve a system many times to measure errors, orders and moments."""
