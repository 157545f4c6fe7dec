"""Genotype sets for the tests. bed-reader writes the PLINK ones."""

import numpy as np
import pytest
import zarr


def genotypes(m=23, n=17, seed=0, missing=0.0):
    rng = np.random.default_rng(seed)
    G = rng.binomial(2, rng.uniform(0.2, 0.8, n), (m, n)).astype(np.float32)
    G[rng.random((m, n)) < missing] = np.nan
    return G


def variants(n):
    return {
        "sid": np.array([f"rs{j}" for j in range(n)], object),
        "chromosome": np.array(["1"] * n, object),
        "bp_position": 100 * np.arange(1, n + 1),
        "allele_1": np.array(["A", "C", "GT"] * n, object)[:n],
        "allele_2": np.array(["G", "A", "G"] * n, object)[:n],
    }


def write_bed(path, G, about=None):
    about = {**(about or variants(G.shape[1])), "iid": [f"s{i}" for i in range(len(G))]}
    pytest.importorskip("bed_reader").to_bed(
        path, G, {name: list(v) for name, v in about.items()}, num_threads=1
    )
    return path


def write_vcz(path, G, about=None, chunks=(5, 8), **others):
    """Laid out as bio2zarr does."""
    about = about or variants(G.shape[1])
    calls = np.where(np.isnan(G.T)[..., None], -1, G.T[..., None] > [1, 0]).astype("i1")
    contigs, contig = np.unique(about["chromosome"].astype(str), return_inverse=True)
    arrays = {
        "call_genotype": calls,
        "sample_id": np.array([f"s{i}" for i in range(len(G))], object),
        "contig_id": np.array([f"chr{name}" for name in contigs], object),
        "variant_contig": contig,
        "variant_id": about["sid"],
        "variant_position": about["bp_position"],
        "variant_allele": np.stack([about["allele_2"], about["allele_1"]], 1),
    }
    group = zarr.open_group(path, mode="w", zarr_format=2)
    for name, values in (arrays | others).items():
        if values is not None:
            shape = (*chunks, values.shape[2]) if values.ndim == 3 else values.shape
            dtype = str if values.dtype == object else values.dtype
            group.create_array(name, shape=values.shape, dtype=dtype, chunks=shape)[...] = values
    return path
