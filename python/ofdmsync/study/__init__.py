"""The Monte Carlo experiment and its figures."""
