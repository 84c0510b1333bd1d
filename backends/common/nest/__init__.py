"""The C of a QNest, written for its own sizes. One generator serves every target.

`stages` decides which values are stored, `schedule` puts the stages under shared loops, `buffers`
places what they store, and `loops` writes each stage as a function.
"""
