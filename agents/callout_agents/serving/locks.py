"""Locks for serving, which hold between threads and forked workers, and survive a fork."""

import os
import sys
import tempfile
import threading
import weakref

# One lock serves every shaper: Python runs one thread at a time anyway, and a process that waited
# for two file locks at once could be taken for deadlocked.
THREAD_LOCK = threading.Lock()

if sys.platform != "win32":
    import fcntl

    # A child would inherit the lock as held, by a thread that it does not have.
    os.register_at_fork(
        before=THREAD_LOCK.acquire,
        after_in_parent=THREAD_LOCK.release,
        after_in_child=THREAD_LOCK.release,
    )


class ProcessLock:
    """Excludes other threads, and processes forked later. It is freed if its holder dies."""

    def __init__(self) -> None:
        self._descriptor = -1
        if sys.platform == "linux":  # a server may have no disk to write to
            self._descriptor = os.memfd_create("callout-pacer")
        elif sys.platform != "win32":
            with tempfile.TemporaryFile() as file:
                self._descriptor = os.dup(file.fileno())
        if self._descriptor >= 0:
            weakref.finalize(self, os.close, self._descriptor)

    def __enter__(self) -> None:
        THREAD_LOCK.acquire()
        try:
            if sys.platform != "win32":
                fcntl.lockf(self._descriptor, fcntl.LOCK_EX)
        except BaseException:
            THREAD_LOCK.release()
            raise

    def __exit__(self, *_: object) -> None:
        try:
            if sys.platform != "win32":
                fcntl.lockf(self._descriptor, fcntl.LOCK_UN)
        finally:
            THREAD_LOCK.release()
