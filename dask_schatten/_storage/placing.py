"""Building a folder beside its path, and putting it there whole."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from .._base.errors import SchattenError, StorageError
from . import files
from .location import Location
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


def copy_store(
    store: Location, to: Location, members: Iterable[str], check_owner: Callable[[], None]
) -> None:
    """Within an object store: empty `to` of its `members`, fill it, and write its root last.

    The caller has marked `to` as unfinished.
    """
    (fs, source), (_, target) = store.filesystem(), to.filesystem()
    names = [name for name, kind in files.entries(store) if kind == "file" and name != "zarr.json"]

    def copy(name: str) -> None:
        with_retries(lambda: fs.cp_file(f"{source}/{name}", f"{target}/{name}"), "write", to)

    for member in set(files.children(to) or []) & set(members):
        check_owner()
        files.remove(to / member)
    with ThreadPoolExecutor(16) as pool:
        for first in range(0, len(names), 256):
            check_owner()
            list(pool.map(copy, names[first : first + 256]))
    check_owner()
    copy("zarr.json")
