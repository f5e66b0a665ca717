"""All that reads a user's text and values. It gives plain numbers, arrays and tables."""
