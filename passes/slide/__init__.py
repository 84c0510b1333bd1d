"""Turn a model over a window into one that takes only the newest frames, with the same outputs.

`time_axis` finds where time may lie in a float model's input. The rest work on the laid-out integer
graph, so the quantization is that of the whole-window build. `rules` says how each op relates
frames to frames, `schedule` which frames each layer computes and keeps, and `rewrite` builds that
graph. `reset` gives each history its first contents.
"""
