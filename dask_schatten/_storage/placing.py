"""Building a folder beside its path, and putting it there whole."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from .._base.errors import SchattenError, StorageError
from . import files
from .location import Location
from .overlap import in_threads
from .retry import with_retries


@contextmanager
def no_empty_parents(path: Path) -> Iterator[None]:
    """Afterwards, remove the folders that the block made above `path`, unless they hold something."""
    new_parents = [parent for parent in path.parents if not os.path.lexists(parent)]
    try:
        yield
    finally:
        with suppress(OSError):
            for parent in new_parents:
                parent.rmdir()


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """A temporary folder on the target's file system: the system's own is often small, or held in memory."""
    target = target.resolve()
    try:
        with no_empty_parents(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            prefix = f".{target.name[:100]}."
            with TemporaryDirectory(".partial", prefix, target.parent, ignore_cleanup_errors=True) as folder:
                yield Path(folder)
    except SchattenError:
        raise
    except OSError as error:
        raise StorageError(
            f"cannot write {target}: {error.strerror or error}; check the path, permissions and free space"
        ) from error


@contextmanager
def built_beside(target: Path, check: Callable[[], None]) -> Iterator[Path]:
    """A path to build at, which becomes `target` if the block ends well. `check` guards what is there."""
    check()
    with scratch_beside(target) as folder:
        yield folder / "new"
        check()  # again, as hours may have passed
        put_in_place(folder / "new", target.resolve(), folder / "old")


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


def copy_object(file: Location, to: Location, check_owner: Callable[[], None]) -> None:
    """On the server. So whoever deletes `file` also stops a writer that has stalled just before this."""
    (fs, source), (_, target) = file.filesystem(), to.filesystem()

    def attempt() -> None:
        try:
            fs.cp_file(source, target)
        except FileNotFoundError:
            check_owner()
            raise

    with_retries(attempt, "write", to)


def copy_store(
    store: Location, to: Location, members: Collection[str], check_owner: Callable[[], None]
) -> None:
    """Within an object store: make the `members` of `to` those of `store`, and write its root last.

    The caller has marked `to` as unfinished. Only files that `store` lacks are deleted, so a writer that
    wakes after another has finished the same copy does no harm.
    """
    names = [name for name, kind in files.entries(store) if kind == "file" and name != "zarr.json"]
    present = {name + "/" * (kind == "folder") for name, kind in files.entries(to)}
    stale = [name for name in present - set(names) if name.partition("/")[0] in members]

    def copy(name: str) -> None:
        copy_object(store / name, to / name, check_owner)

    for action, work in (partial(files.remove_object, to), stale), (copy, names):
        for first in range(0, len(work), 256):
            check_owner()
            in_threads(action, work[first : first + 256])
    check_owner()
    copy("zarr.json")
