"""One save at a time into a folder. The system drops the lock if its process dies."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

if sys.platform == "win32":
    _RETRY_SECONDS, _MOST_TRIES = 0.05, 1200

    @contextmanager
    def locked(folder: Path) -> Iterator[None]:
        """Windows cannot lock a folder, but has files that vanish once they are closed."""
        flags = os.O_CREAT | os.O_EXCL | os.O_TEMPORARY
        with ExitStack() as held:
            for _ in range(_MOST_TRIES):
                try:
                    held.callback(os.close, os.open(folder / ".capsc-lock", flags))
                    break
                except FileExistsError:
                    time.sleep(_RETRY_SECONDS)
                except OSError:
                    break
            yield

else:
    import fcntl

    @contextmanager
    def locked(folder: Path) -> Iterator[None]:
        """Locks the folder itself, so that no file is left in it.

        A folder that cannot be locked, as on some network drives, is used without.
        """
        with ExitStack() as held:
            with suppress(OSError):
                held.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
