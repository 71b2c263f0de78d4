"""Plain numbers that training reads, learned without a gradient."""
