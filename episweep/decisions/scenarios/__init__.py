"""What-ifs: changes from a date on, and their contrasts."""
