"""Passes for models with state. `ir/state.py` says how a graph holds it.

`unpack` splits a float state into the parts that are computed separately. `place` moves the states
of a finished integer graph out of the arena, and `readers` spares convolutions a copy of them.
"""
