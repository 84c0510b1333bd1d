"""The `capsc` command. Whatever is slow to import is imported by the command that needs it."""

from capsc.compiler.cli.commands import main

__all__ = ["main"]
