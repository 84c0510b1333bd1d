"""The backends for RISC-V."""
