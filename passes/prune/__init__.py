"""Removing work that reaches no output. No pass here changes a bit of any result."""
