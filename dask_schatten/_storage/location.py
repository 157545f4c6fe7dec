"""Where a store is, in a form that any worker can reopen and that never prints a secret."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

from .._base.errors import InputError, MissingExtraError

_SECRET_VARIABLE = re.compile("SECRET|TOKEN|PASSWORD|(ACCESS|ACCOUNT)_KEY|CONNECTION_STRING|FSSPEC_.*_KEY")
_SECRET_OPTION = re.compile("key|secret|token|pass|credential|auth|sas|connection|cookie", re.IGNORECASE)
# user:password@, or a lone token@ before a web host. Before other hosts a lone name is a container's.
_USER = re.compile(r"(?<=://)(?![^/\s@]*:\d+/)([^/\s@]*:\S*|(?:(?<=http://)|(?<=https://))[^/\s]*)@")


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

        if re.match(r"s3a?://[^/]*:.*@", self.url):
            raise InputError(
                f"{self} has credentials in its URL; give them in the environment or in storage_options"
            )
        try:
            # Another process may have written since a listing was cached.
            options = {} if self.local else {"use_listings_cache": False, **self._settings()}
            if self.url.startswith("http"):
                options = dict(self.options)
            return fsspec.core.url_to_fs(self.url if self.zipped else self.path, **options)
        except ImportError as error:
            remedy = 'pip install "dask-schatten[s3]"' if self.url.startswith("s3") else str(error)
            raise MissingExtraError(f"reading {self} needs another package: {remedy}") from None
        except (ValueError, TypeError) as error:
            raise InputError(f"cannot use {self}: {self.scrub(error)}; check the URL and options") from None

    def _settings(self) -> dict[str, Any]:
        """Unless told so, s3fs asks for an object's size before each read, which doubles the requests."""
        return {**({"max_concurrency": 1} if self.url.startswith("s3") else {}), **self.options}

    def store(self, writable: bool = False) -> Any:
        """The Zarr store that holds `member`."""
        from zarr import storage

        if self.local:
            if self.zipped:
                return storage.ZipStore(self.url, mode="r")
            return storage.LocalStore(self.url, read_only=not writable)
        fs, _ = self.filesystem()
        if self.zipped:
            protocol = self.url.partition("://")[0]
            return storage.FsspecStore.from_url(f"zip::{self.url}", {protocol: self.options}, read_only=True)
        store = storage.FsspecStore.from_url(self.url, self._settings(), read_only=not writable)
        if self.url.startswith("s3"):
            # fsspec would give each thread a client of its own, at 0.1 s each. Zarr runs all on one loop.
            store.fs = vars(fs).setdefault("_schatten_async", store.fs)
        return store

    def scrub(self, error: object) -> str:
        """Another library's message, on one line and without our secrets."""
        text = " ".join(str(error).split()) or type(error).__name__
        return scrubbed(text, *_secrets(self.options, False), *_secrets_in_url(self.url))


def scrubbed(text: str, *secrets: str) -> str:
    """Without these secrets, those of the environment, or the credentials of any URL."""
    # A short value of such a variable is a switch, like TOKENIZERS_PARALLELISM=false.
    hidden = [
        value for name, value in os.environ.items() if _SECRET_VARIABLE.search(name) and len(value) >= 8
    ]
    for secret in sorted([*secrets, *hidden], key=len, reverse=True):
        if len(secret) >= 4:
            text = text.replace(secret, "***")
    return _without_credentials(text)


def _secrets(value: Any, secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _secrets(inner, secret or bool(_SECRET_OPTION.search(str(name))))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _secrets(inner, secret)
    elif secret and isinstance(value, str):
        yield from (value, value.rpartition(" ")[2])  # the second for "Bearer TOKEN"


def _secrets_in_url(url: str) -> Iterator[str]:
    """Libraries also quote the parts of a URL on their own."""
    if "://" in url:
        parts = [user.split(":", 1)[-1] for user in _USER.findall(url)]
        parts += re.findall(r"[?&][^=&]*=([^&]{8,})", url)
        for part in parts:
            yield from (part, unquote(part))


def _without_credentials(text: str) -> str:
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1?***", _USER.sub("***@", text))
