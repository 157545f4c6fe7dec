"""The labels of genotypes, and matching the variants and alleles of one set to another's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base.errors import InputError
from .._kernels.blocks import Block, DenseBlock
from .base import Source
from .labels import Coordinate, Labels
from .steps.step import Step, Stepped

_ALLELES = "counted_allele", "other_allele"
_CHANGED = "changed_by"  # an attribute of the counted alleles
_UNKNOWN = "", ".", "0"  # PLINK writes 0 for an allele that no sample has


def genotype_labels(
    samples: np.ndarray,
    names: np.ndarray,
    chromosomes: np.ndarray,
    positions: np.ndarray,
    counted: np.ndarray,
    other: np.ndarray,
    **of_samples: np.ndarray,
) -> Labels:
    """A variant without a name is called by its place and alleles."""
    positions = positions.astype(np.int64)
    names, unnamed = names.astype(object), np.flatnonzero((names == ".") | (names == ""))
    names[unnamed] = _places(*(values[unnamed] for values in (chromosomes, positions, counted, other)))
    columns = {"variant": names, "chromosome": chromosomes, "position": positions}
    columns |= dict(zip(_ALLELES, (counted, other), strict=True))
    coordinates = {name: Coordinate(("sample",), v) for name, v in {"sample": samples, **of_samples}.items()}
    coordinates |= {name: Coordinate(("variant",), values) for name, values in columns.items()}
    return Labels("sample", ("variant",), (len(names),), coordinates)


def _places(*fields: np.ndarray) -> list[str]:
    """Such as 1:828418:A:C, whichever allele is counted, and whether or not the chromosome starts with chr."""
    return [
        f"{str(chromosome).removeprefix('chr')}:{position}:{':'.join(sorted(map(_allele, pair)))}"
        for chromosome, position, *pair in zip(*(field.tolist() for field in fields), strict=True)
    ]


def _allele(text: str) -> str:
    return "." if text in _UNKNOWN else text.upper()


def has_alleles(labels: Labels | None) -> bool:
    return labels is not None and {"variant", "chromosome", "position", *_ALLELES} <= set(labels.coordinates)


def _values(labels: Labels, *names: str) -> list[np.ndarray]:
    return [np.asarray(labels.coordinates[name].array()) for name in names]


def _pairs(labels: Labels, columns: np.ndarray) -> list[np.ndarray]:
    return [np.array([_allele(a) for a in v[columns].tolist()], object) for v in _values(labels, *_ALLELES)]


def _index(keys: list[str]) -> dict[str, list[int]]:
    index: dict[str, list[int]] = {}
    for i, key in enumerate(keys):
        index.setdefault(key, []).append(i)
    return index


def variant_positions(wanted: Labels, given: Labels, needed: np.ndarray) -> np.ndarray:
    """For each variant of `wanted`, where it is in `given`, or −1. Only those `needed` must be unambiguous.

    Place and alleles tell apart variants of one name, and find a variant that only one of the sets names.
    """
    ours, theirs = (_values(labels, "variant")[0].tolist() for labels in (wanted, given))
    if ours == theirs and len(set(ours)) == len(ours):
        return np.arange(len(ours))
    by_name = _index(theirs)
    found = [by_name.get(name, []) for name in ours]
    if unsure := [i for i, places in enumerate(found) if len(places) != 1]:
        our_places, their_places = (
            _places(*_values(labels, "chromosome", "position", *_ALLELES)) for labels in (wanted, given)
        )
        if ours == theirs and our_places == their_places:
            return np.arange(len(ours))
        by_place = _index(their_places)
        for i in unsure:
            there = by_place.get(our_places[i], [])
            if found[i]:
                found[i] = [j for j in there if theirs[j] == ours[i]] or found[i]
            else:
                found[i] = [j for j in there if our_places[i] in (ours[i], theirs[j])]
    where = np.array([places[0] if len(places) == 1 else -1 for places in found], np.int64)
    shared = np.bincount(where[needed] + 1, minlength=len(theirs) + 1)
    for i in needed.tolist():
        if len(found[i]) > 1 or (found[i] and shared[where[i] + 1] > 1):
            raise InputError(
                f"the variant {ours[i]!r:.60} is repeated, so it cannot be matched by name; make the names unique"
            )
    return where


def swapped_alleles(wanted: Labels, given: Labels, used: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Whether variant where[j] of `given` counts the other allele than variant used[j] of `wanted`."""
    (a, b), (c, d) = _pairs(wanted, used), _pairs(given, where)

    def agree(c: np.ndarray, d: np.ndarray) -> np.ndarray:
        first, second = (a == c) & (a != "."), (b == d) & (b != ".")
        return np.asarray((first & (second | (b == ".") | (d == "."))) | (second & ((a == ".") | (c == "."))))

    same = agree(c, d) | ((a == ".") & (b == ".")) | ((c == ".") & (d == "."))  # the last have no calls
    swapped = ~same & agree(d, c)
    if (wrong := np.flatnonzero(~same & ~swapped)).size:
        j = wrong[0]
        raise InputError(
            f"{len(wrong):,} of the variants have other alleles in the new data, such as "
            f"{_values(wanted, 'variant')[0][used[j]]!r:.60} with {c[j]:.20}/{d[j]:.20} for {a[j]:.20}/{b[j]:.20}; "
            "put both sets on one strand and reference, or leave those variants out of the fit"
        )
    if swapped.any() and (step := given.coordinates[_ALLELES[0]].attrs.get(_CHANGED)):
        raise InputError(
            f"the new data counts the other allele of some variants, which cannot be turned round after {step}; "
            "give the genotypes as they were called, and add the steps afterwards"
        )
    return swapped


def no_longer_counts(labels: Labels | None, step: str) -> Labels | None:
    """The labels after a step that changes the values, so that 2 − g does not count the other allele."""
    if labels is None or not has_alleles(labels):
        return labels
    counted = labels.coordinates[_ALLELES[0]]
    marked = replace(counted, attrs={_CHANGED: step, **counted.attrs})
    return replace(labels, coordinates={**labels.coordinates, _ALLELES[0]: marked})


@dataclass(frozen=True)
class CountOther(Step):
    """Counts the other allele of some variants: 2 − g."""

    swapped: np.ndarray  # a mask of the variants
    by_rows: bool = False

    copies = True

    def apply(self, blocks: Iterator[Block], start: int, stop: int) -> Iterator[Block]:
        for block in blocks:
            swapped = self.swapped[block.start :][: block.shape[0], None] if self.by_rows else self.swapped
            counts = block.dense()
            if np.fmin.reduce(counts, None) < 0 or np.fmax.reduce(counts, None) > 2:
                raise InputError(
                    "the new data counts the other allele of some variants, but its values are not counts "
                    "from 0 to 2; give the genotypes as they were called"
                )
            turned = counts * np.where(swapped, -1, 1).astype(counts.dtype)
            turned += (2 * swapped).astype(counts.dtype)
            yield DenseBlock(block.start, turned)

    def token(self) -> bytes:
        return b"count other" + bytes([self.by_rows]) + self.swapped.tobytes()

    def transposed(self, source: Stepped, turned: Source) -> Step:
        return replace(self, by_rows=not self.by_rows)
