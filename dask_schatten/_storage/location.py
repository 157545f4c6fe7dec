"""Where a store is, in a form that any worker can reopen and that never prints a secret."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .._errors import InputError, MissingExtraError

_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_SECRET_OPTION = re.compile("key|secret|token|pass|credential|auth|sas|connection|cookie", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or a URL, and the path of a member inside it."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)
    member: str = ""

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Location:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"expected a path or URL, not {path!r:.60}; give a non-empty string or Path")
        url = os.fspath(path).removeprefix("file://")
        if "://" not in url:
            url, options = os.path.abspath(os.path.expanduser(url)), None
        archive = re.fullmatch(r"(.*?\.(?:zip|h5ad))/(.*)", url)
        if archive and not os.path.isdir(archive[1]):
            return cls(archive[1], dict(options or {}), archive[2].strip("/"))
        return cls(url.rstrip("/") or url, dict(options or {}))

    def __repr__(self) -> str:
        return _without_credentials(self.url) + (f"/{self.member}" if self.member else "")

    def __truediv__(self, name: str) -> Location:
        return replace(self, member=f"{self.member}/{name}".strip("/"))

    @property
    def local(self) -> bool:
        return "://" not in self.url

    @property
    def zipped(self) -> bool:
        return self.url.endswith(".zip") and not os.path.isdir(self.url)

    @property
    def path(self) -> str:
        """The URL with the member appended. It may hold credentials: show `str(location)` instead."""
        return f"{self.url}/{self.member}" if self.member else self.url

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system and the path on it (the archive's, for a zip)."""
        import fsspec

        try:
            # Another process may have written since a listing was cached.
            options = {} if self.local else {"use_listings_cache": False, **self.options}
            if self.url.startswith("http"):
                options = dict(self.options)
            return fsspec.core.url_to_fs(self.url if self.zipped else self.path, **options)
        except ImportError as error:
            remedy = 'pip install "dask-schatten[s3]"' if self.url.startswith("s3") else str(error)
            raise MissingExtraError(f"reading {self} needs another package: {remedy}") from None
        except (ValueError, TypeError) as error:
            raise InputError(f"cannot use {self}: {self.scrub(error)}; check the URL and options") from None

    def store(self, writable: bool = False) -> Any:
        """The Zarr store that holds `member`."""
        from zarr import storage

        if self.local:
            if self.zipped:
                return storage.ZipStore(self.url, mode="r")
            return storage.LocalStore(self.url, read_only=not writable)
        self.filesystem()  # for its errors
        if self.zipped:
            protocol = self.url.partition("://")[0]
            return storage.FsspecStore.from_url(f"zip::{self.url}", {protocol: self.options}, read_only=True)
        return storage.FsspecStore.from_url(self.url, dict(self.options), read_only=not writable)

    def scrub(self, error: object) -> str:
        """Another library's message, on one line and without our secrets."""
        text = " ".join(str(error).split()) or type(error).__name__
        secrets = [*_secrets(self.options, False), *(os.environ.get(name, "") for name in _SECRET_VARIABLES)]
        for secret in sorted(secrets, key=len, reverse=True):
            if len(secret) >= 4:
                text = text.replace(secret, "***")
        return _without_credentials(text)


def _secrets(value: Any, secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _secrets(inner, secret or bool(_SECRET_OPTION.search(str(name))))
    elif secret and isinstance(value, str):
        yield value


def _without_credentials(text: str) -> str:
    text = re.sub(r"://[^/\s@]*:[^\s@]*@", "://***@", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1?***", text)
