"""Predicting a board's cycles, by following the emulator through a model of its core and flash."""

from capsc.runners.prediction.clock import BoardClock

__all__ = ["BoardClock"]
