"""Joining layers of an integer graph, so that less lies in memory between them."""
