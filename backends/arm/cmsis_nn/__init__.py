"""Calls to CMSIS-NN."""
