"""A PLINK 1 set: calls in .bed, variants in .bim and samples in .fam. The counted allele is the .bim's first."""

from __future__ import annotations

import io
import warnings
from dataclasses import replace

import numpy as np

from ..._base.errors import InputError, MissingPathError
from ..._storage.files import read_bytes
from ..._storage.location import Location
from ..alleles import genotype_labels
from ..request import Opened, Request
from .genotypes import SAMPLES, Calls, GenotypeSource
from .records import WINDOW_BYTES, Records, whole_size

_MAGIC = b"\x6c\x1b\x01"
_CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3  # of the four samples in each byte
_COUNTS = np.array([2, np.nan, 1, 0], np.float32)[_CODES]
_PROBE_BYTES = 2**22
_TILE = 2**17  # calls that are decoded at a time, so that they stay in the processor's cache


def open_bed(location: Location, request: Request) -> Opened:
    request.no_choices(location)
    size = whole_size(location)
    start = read_bytes(location, 0, 3) if size >= 3 else b""
    if start == b"\x6c\x1b\x00":
        raise InputError(f"{location} is stored by sample; write it again with plink --make-bed")
    if start != _MAGIC:
        raise InputError(f"{location} does not start as a PLINK .bed does; give a file from plink --make-bed")
    bim, fam = _beside(location, "bim"), _beside(location, "fam")
    families, samples = _fields(fam, "OO", whole_line=False)
    chromosomes, names, _, positions, counted, other = _fields(bim, "OOOdOO")
    m, n = len(samples), len(names)
    records = Records(location, len(_MAGIC), n, -(-m // 4))
    if size != (expected := len(_MAGIC) + n * records.length):
        raise InputError(
            f"{location} has {size:,} bytes, but the {m:,} samples of its .fam and {n:,} variants of its .bim "
            f"take {expected:,}; fetch it again if it is truncated, or give it its own .bim and .fam"
        )
    source = GenotypeSource(_Bed(records, m, [location, bim, fam]))
    _check_last_samples(records, m, fam)
    labels = genotype_labels(samples, names, chromosomes, positions, counted, other, family=families)
    return Opened(n, source, labels, stacks_along=1)


def _beside(bed: Location, suffix: str) -> Location:
    path, mark, query = (bed.url, "", "") if bed.local else bed.url.partition("?")
    stem = path[:-4] if path.lower().endswith(".bed") else path
    return replace(bed, url=f"{stem}.{suffix.upper() if path.endswith('.BED') else suffix}{mark}{query}")


def _fields(location: Location, types: str, whole_line: bool = True) -> list[np.ndarray]:
    """The first fields of every line, which have these NumPy type codes."""
    if (data := read_bytes(location)) is None:
        raise MissingPathError(f"{location} does not exist; put the .bim and the .fam beside the .bed")
    if not data.strip():
        raise InputError(f"{location} is empty; fetch it again")
    kinds, wanted = (
        [(str(i), code) for i, code in enumerate(types)],
        None if whole_line else range(len(types)),
    )
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8-sig", "replace")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Input line .* contained no data")
            table = np.loadtxt(text, kinds, comments=None, usecols=wanted, ndmin=1)
    except ValueError as error:
        cause = location.scrub(error).partition(";")[0].rstrip(".")
        raise InputError(f"{location} is not as PLINK writes it ({cause}); fetch or write it again") from None
    return [table[name].copy() for name, _ in kinds]


def _check_last_samples(records: Records, m: int, fam: Location) -> None:
    """A .fam that is up to three lines off fits the size, but shows in the last byte of the variants."""
    probe = records.read(0, min(records.count, max(1, _PROBE_BYTES // records.length), 1024))
    last, used = _CODES[probe[:, -1]], (m - 1) % 4 + 1
    if len(np.unique(last[:, used:], axis=0) if used < 4 else ()) > 1:
        raise InputError(
            f"{records.location} holds calls for more than the {m:,} samples of {fam}; give it its own .fam"
        )
    if used > 1 and not last[:, used - 1].any() and np.count_nonzero(last[:, 0]) >= 24:
        warnings.warn(
            f"the last sample of {fam} has two counted alleles at each of the first {len(probe)} variants, as "
            "a sample that the .bed lacks would; check that the .fam is this set's",
            UserWarning,
            stacklevel=2,
        )


class _Bed(Calls):
    """A band has a row for each variant, or for each four samples."""

    per_byte, compiles = 4, True

    def __init__(self, records: Records, samples: int, files: list[Location]) -> None:
        self._records, self.shape, self.files = records, (samples, records.count), files

    def quick(self, axis: int) -> bool:
        return axis != SAMPLES and self._records.location.local

    def together(self, axis: int) -> int:
        if axis != SAMPLES:
            return 1
        # A disk gives a page of a long variant for the cost of a byte.
        skips = self._records.location.local and self._records.bytes_read(4096) == 4096
        return 4 * 4096 if skips else self.shape[0]

    def scratch(self) -> int:
        return max(WINDOW_BYTES, self._records.length) * (2 if self._records.location.local else 3)

    def bytes_read(self, axis: int, height: int) -> int:
        records = self._records
        return records.count * records.bytes_read(height // 4) if axis == SAMPLES else height * records.length

    def band(self, axis: int, start: int, stop: int) -> np.ndarray:
        if axis != SAMPLES:
            return self._records.read(start, stop)
        first, last = start // 4, -(-stop // 4)
        band = np.empty((last - first, -(-self.shape[1] // 4) * 4), np.uint8)
        for variant, strips in self._records.strips(first, last):
            for i in range(0, len(strips), 256):
                tile = strips[i : i + 256]
                band[:, variant + i : variant + i + len(tile)] = tile.T
        return band

    def decode(self, axis: int, band: np.ndarray, start: int, out: np.ndarray) -> None:
        from ..._kernels.compiled_dense import unpack

        if axis != SAMPLES:
            unpack(band[start:], _COUNTS, out)
            return
        step = max(1, _TILE // out.shape[1])
        for i in range(0, len(out), step):
            rows = out[i : i + step]
            unpack(_by_sample(band, start + i + np.arange(len(rows))), _COUNTS, rows)


def _by_sample(band: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """For each sample, its codes packed four variants to a byte, which are looked up at once."""
    words = band.view("<u4")[samples // 4]
    words >>= (2 * (samples % 4)).astype(np.uint32)[:, None]
    words &= 0x03030303
    words *= 0x01041040  # moves the four codes side by side, into the top byte
    words >>= 24
    return words
