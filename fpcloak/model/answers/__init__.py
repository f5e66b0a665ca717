"""What the two methods give back, as plain arrays. Start at ``solutions``."""
