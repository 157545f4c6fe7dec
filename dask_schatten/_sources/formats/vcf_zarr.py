"""VCF Zarr, as bio2zarr and sgkit write it. The counted allele is the first alternate one."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._storage.location import Location
from ..._storage.nodes import open_node
from ..._storage.rows import RowReader
from ..alleles import genotype_labels
from ..base import check_room
from ..labels import plain
from ..request import Opened, Request
from .genotypes import SAMPLES, Calls, GenotypeSource
from .tree import Node

_WINDOW_CALLS = 2**22
_MISSING, _ABSENT = 3, -2  # in a band; and in the store, the second allele of a haploid call
_COUNTS = np.array([0, 1, 2, np.nan], np.float32)


def wants_genotypes(group: Node, request: Request) -> bool:
    """Whether it is VCF Zarr, and none of its arrays is asked for as it is."""
    if group.hdf5 or request.recipe.layer is not None or request.recipe.sample_dim not in (None, 0):
        return False
    return group.get("call_genotype") is not None and group.get(request.chosen_layer() or "") is None


def open_vcf_zarr(group: Node, request: Request) -> Opened:
    node = _member(group, "call_genotype", None, None, None)
    (n, m, ploidy), where = node.raw.shape, node.location
    dims = node.attrs.get("_ARRAY_DIMENSIONS") or getattr(node.raw.metadata, "dimension_names", None)
    if node.raw.dtype.kind != "i" or tuple(dims or ())[:2] not in ((), ("variants", "samples")):
        raise InputError(
            f"{where} is not signed integers, variants × samples × ploidy; write it with vcf2zarr"
        )
    if ploidy not in (1, 2):
        raise InputError(
            f"{where} has ploidy {ploidy}, not 1 or 2; store the dosages as a 2-D array, and give that"
        )
    source = GenotypeSource(_Store(where, node.raw, request.recipe.strict))

    def values(name: str, *shape: int | None) -> np.ndarray:
        member = _member(group, name, *shape)
        check_room(64 * math.prod(member.raw.shape), f"the labels at {member.location}")
        array = open_node(member.location, request.recipe.strict)
        return plain(RowReader(array, member.location).read(0, array.shape[0]))

    alleles = values("variant_allele", n, None)
    alleles = np.pad(alleles, ((0, 0), (0, max(0, 2 - alleles.shape[1]))), constant_values="")
    if several := np.count_nonzero(~np.isin(alleles[:, 2:], ("", ".")).all(axis=1)):
        warnings.warn(
            f"{several:,} variants of {group.location} have several alternate alleles: the first is counted, "
            "and a call with another is missing; to count them all, split them with bcftools norm -m-",
            UserWarning,
            stacklevel=2,
        )
    older = group.get("contig_id") is None and "contigs" in group.attrs
    contigs = plain(group.attrs["contigs"]) if older else values("contig_id", None)
    contig = values("variant_contig", n)
    if contig.dtype.kind not in "iu" or not 0 <= contig.min() <= contig.max() < len(contigs):
        raise InputError(
            f"variant_contig of {group.location} points outside contig_id; write the store again"
        )
    names = np.full(n, ".", object) if group.get("variant_id") is None else values("variant_id", n)
    samples, positions = values("sample_id", m), values("variant_position", n)
    labels = genotype_labels(samples, names, contigs[contig], positions, alleles[:, 1], alleles[:, 0])
    return Opened(n, source, labels, stacks_along=1)


def _member(group: Node, name: str, *shape: int | None) -> Node:
    member = group.get(name)
    if member is None or not member.is_array:
        raise InputError(f"the VCF Zarr store {group.location} lacks {name}; write it again with that array")
    found = member.raw.shape
    if len(found) != len(shape) or any(
        want not in (None, size) for want, size in zip(shape, found, strict=True)
    ):
        raise InputError(
            f"{member.location} has shape {found}, which does not fit VCF Zarr; write the store again"
        )
    return member


def _counts(calls: np.ndarray) -> np.ndarray:
    """A haploid call counts twice, as in PLINK. One with any allele but the first two is missing."""
    first, second = calls[..., 0], calls[..., -1]
    second = np.where(second == _ABSENT, first, second)
    return np.where((first | second) >> 1 == 0, first + second, _MISSING)


class _Tiles(RowReader):
    def read_tile(self, variants: slice, samples: slice) -> np.ndarray:
        return self._guarded(lambda: self.array[variants, samples], f"variants from {variants.start} on")


class _Store(Calls):
    per_byte = 1

    def __init__(self, location: Location, array: Any, strict: bool) -> None:
        self.files, self.shape, self._strict = [location], array.shape[1::-1], strict
        self._chunks = tuple(map(min, array.chunks[1::-1], self.shape))
        self._call_bytes = array.shape[2] * array.dtype.itemsize

    def together(self, axis: int) -> int:
        return int(self._chunks[axis])

    def scratch(self) -> int:
        return 5 * self._call_bytes * int(max(_WINDOW_CALLS, self._chunks[0] * self._chunks[1]))

    def bytes_read(self, axis: int, height: int) -> int:
        return int(max(height, self._chunks[axis]) * self.shape[1 - axis] * self._call_bytes)

    def band(self, axis: int, start: int, stop: int) -> np.ndarray:
        array, n = open_node(self.files[0], self._strict), self.shape[1 - axis]
        band, width = np.empty((stop - start, n), np.uint8), self._chunks[1 - axis]
        step = width * max(1, _WINDOW_CALLS // (width * max(stop - start, self._chunks[axis])))
        reader = _Tiles(array, self.files[0])
        try:
            for first in range(0, n, step):
                rows, columns = slice(start, stop), slice(first, first + step)
                if axis == SAMPLES:
                    band[:, columns] = _counts(reader.read_tile(columns, rows)).T
                else:
                    band[:, columns] = _counts(reader.read_tile(rows, columns))
        finally:
            reader.close()
        return band

    def decode(self, axis: int, band: np.ndarray, start: int, out: np.ndarray) -> None:
        step = max(1, 2**16 // band.shape[1])
        for i in range(0, len(out), step):
            rows = out[i : i + step]
            _COUNTS.take(band[start + i : start + i + len(rows)], out=rows, mode="clip")
