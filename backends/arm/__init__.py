"""The backends for Cortex-M."""
