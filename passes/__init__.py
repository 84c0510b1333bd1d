"""Graph to graph: simplification, calibration, quantization, layout and memory planning.

`base` runs the checks around a pass, and `invariants` defines them.
"""
