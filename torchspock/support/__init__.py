"""What every other package may use: precision, warnings and the private names of torch."""
