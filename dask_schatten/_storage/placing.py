"""Building a local folder beside its path, and moving it there whole."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._base.errors import SchattenError, StorageError


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """A temporary folder on the target's file system: the system's own is often small, or held in memory."""
    target = target.resolve()
    new_parents = [parent for parent in target.parents if not os.path.lexists(parent)]
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f".{target.name[:100]}.", suffix=".partial", dir=target.parent))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except SchattenError:
        raise
    except OSError as error:
        raise StorageError(
            f"cannot write {target}: {error.strerror or error}; check the path, permissions and free space"
        ) from error
    finally:
        with suppress(OSError):  # On success they hold the store, and stay.
            for parent in new_parents:
                parent.rmdir()


def put_in_place(new: Path, target: Path, aside: Path) -> None:
    """Rename `new` to `target`. What was there moves to `aside`, and back again if that fails."""
    try:
        if os.path.lexists(target):
            target.rename(aside)
        new.rename(target)
    except BaseException:
        if os.path.lexists(aside) and not os.path.lexists(target):
            aside.rename(target)
        raise
