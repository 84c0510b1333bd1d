"""The `capsc` command, and `python -m capsc`."""

import sys

_INTERRUPTED = 130
"""128 + SIGINT, as a shell reports it."""


def main() -> None:
    """Imports the command line only here, so that Ctrl-C during the import shows no traceback."""
    try:
        from capsc.compiler import cli

        cli.main(prog_name="capsc")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(_INTERRUPTED)


if __name__ == "__main__":
    main()
