"""The tensor programs that a QNest runs: their instructions, bounds and arithmetic."""
