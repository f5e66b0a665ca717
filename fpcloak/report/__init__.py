"""What people read: figures, pages and the terminal's table. Nothing here computes a result."""
