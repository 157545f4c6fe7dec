"""PLINK sets and VCF Zarr, and matching their variants to a result's."""

import numpy as np
import pytest
from genotype_files import genotypes, variants, write_bed, write_vcz
from numpy.testing import assert_allclose, assert_array_equal
from reading import assert_factorises, assert_reads, blocks_of, refusal

import dask_schatten as ds
from dask_schatten._sources.base import ReadBudget
from dask_schatten._sources.concat import concatenated
from dask_schatten._sources.formats import records, vcf_zarr
from dask_schatten._sources.opening import open_like, open_source
from dask_schatten._sources.recipe import Recipe
from dask_schatten._sources.request import Earlier

G = genotypes()
WRITERS = {"bed": write_bed, "vcz": write_vcz}


def labels(source):
    return {name: list(c.array()) for name, c in source.labels.coordinates.items()}


def changed(G, about, order, swapped):
    """The same genotypes, with the variants in another order and some counting their other allele."""
    a, b = about["allele_1"], about["allele_2"]
    about = about | {"allele_1": np.where(swapped, b, a), "allele_2": np.where(swapped, a, b)}
    return np.where(swapped, 2 - G, G)[:, order], {name: values[order] for name, values in about.items()}


def like(first, second, kept=None):
    earlier = open_source(first)
    return open_like(second, Earlier(earlier.recipe, earlier.labels, earlier.shape[1], kept))[0]


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("seed", range(4))
def test_any_shape_and_budget_gives_the_counts(kind, seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(records, "WINDOW_BYTES", 40)
    monkeypatch.setattr(records, "LOCAL_GAP", seed % 2 * 100)
    monkeypatch.setattr(vcf_zarr, "_WINDOW_CALLS", 200)
    G = genotypes(*rng.integers(1, 40, 2), seed, missing=0.1)
    options = {"chunks": rng.integers(8, 30, 2).tolist()} if kind == "vcz" else {}
    source = open_source(WRITERS[kind](tmp_path / f"a.{kind}", G, **options))
    assert source.dtype == np.float32
    assert_reads(
        source, G, ReadBudget(int(rng.integers(50, 3000)), int(rng.integers(100, 900)), 8, 1 + seed % 3)
    )


@pytest.mark.parametrize("kind", WRITERS)
def test_labels(kind, tmp_path):
    about = variants(17)
    about["sid"][1] = "."
    found = labels(open_source(WRITERS[kind](tmp_path / f"a.{kind}", G, about)))
    assert found["sample"][:2] == ["s0", "s1"] and found["variant"][:3] == ["rs0", "1:200:A:C", "rs2"]
    assert (found["counted_allele"], found["other_allele"]) == (
        list(about["allele_1"]),
        list(about["allele_2"]),
    )
    assert found["position"] == list(about["bp_position"]) and found["chromosome"][0] in ("1", "chr1")


@pytest.mark.parametrize(
    ("suffix", "damage", "cause"),
    [
        ("bed", lambda data: data[:-1], "truncated"),
        ("bed", lambda data: b"", "does not start"),
        ("bed", lambda data: b"chr1\t1\t2\n", "does not start"),
        ("bed", lambda data: data[:2] + b"\0" + data[3:], "by sample"),
        ("bim", lambda data: data.split(b"\n", 1)[1], "16 variants"),
        ("bim", lambda data: data[:-4], "not as PLINK writes"),
        ("bim", lambda data: None, "does not exist"),
        ("fam", lambda data: data * 2, "46 samples"),
        ("fam", lambda data: data.split(b"\n", 1)[1], "more than the 22 samples"),
        ("fam", lambda data: b"", "empty"),
    ],
)
def test_a_damaged_set_is_refused_on_opening(suffix, damage, cause, tmp_path):
    path = write_bed(tmp_path / "a.bed", G)
    file = path.with_suffix(f".{suffix}")
    data = damage(file.read_bytes())
    file.unlink() if data is None else file.write_bytes(data)
    assert cause in refusal(open_source, path)


def test_a_sample_that_the_bed_lacks_is_noted(tmp_path):
    path = write_bed(tmp_path / "a.bed", genotypes(22, 200))
    before = open_source(path).fingerprint()
    with path.with_suffix(".fam").open("a") as fam:
        fam.write("0 extra 0 0 0 0\n")
    with pytest.warns(UserWarning, match="last sample"):
        assert open_source(path).fingerprint() != before


def test_other_alleles_and_ploidies_of_vcf_zarr(tmp_path):
    calls = np.array([[[0, 1], [1, 1], [0, 2], [2, 2], [-1, 1], [1, -2], [0, -2], [-1, -2]]], "i1")
    alleles, G = np.array([["A", "C", "T"]], object), np.zeros((8, 1))
    with pytest.warns(UserWarning, match="several alternate alleles"):
        source = open_source(write_vcz(tmp_path / "a", G, call_genotype=calls, variant_allele=alleles))
    assert_array_equal(blocks_of(source)[:, 0], [1, 2, np.nan, np.nan, np.nan, 2, 0, np.nan])
    haploid = open_source(write_vcz(tmp_path / "a", G, call_genotype=calls[..., :1], variant_id=None))
    assert_array_equal(blocks_of(haploid)[:, 0], [0, 2, 0, np.nan, np.nan, 2, 0, np.nan])
    assert "ploidy 4" in refusal(open_source, write_vcz(tmp_path / "a", G, call_genotype=np.tile(calls, 2)))
    assert "lacks sample_id" in refusal(open_source, write_vcz(tmp_path / "a", G, sample_id=None))
    depth = np.ones((1, 8))
    assert open_source(write_vcz(tmp_path / "a", G, call_DP=depth), recipe=Recipe("call_DP")).shape == (1, 8)


@pytest.mark.parametrize(("first", "second"), [("bed", "bed"), ("bed", "vcz"), ("vcz", "bed")])
def test_a_stored_result_matches_variants_and_turns_alleles(first, second, tmp_path):
    rng, about = np.random.default_rng(1), variants(17)
    about["sid"][:3] = "."
    about["sid"][3:5] = "twice"
    ds.low_rank(WRITERS[first](tmp_path / f"a.{first}", G, about), 3, center=True, out=tmp_path / "out")
    result, new = ds.open_result(tmp_path / "out"), genotypes(9, seed=2)
    order, swapped = rng.permutation(17), rng.random(17) < 0.5
    about["sid"][[0, 8]] = "named", "."
    path = WRITERS[second](tmp_path / f"b.{second}", *changed(new, about, order, swapped))
    assert_allclose(result.transform(path).compute(), (new - G.mean(0)) @ result.Z, atol=1e-4)


@pytest.mark.parametrize("shape", [(23, 17), (9, 40)])
@pytest.mark.parametrize("columns", [None, [0, 2, 3, 5, 8]])
def test_certify_turns_alleles(shape, columns, tmp_path):
    G, n = genotypes(*shape), shape[1]
    result = ds.low_rank(ds.open_matrix(write_bed(tmp_path / "a.bed", G), columns=columns), 2, p=2)
    G = G if columns is None else G * np.isin(np.arange(n), columns)
    assert_factorises(result, G, 1e-4)
    other = write_bed(
        tmp_path / "b.bed", *changed(genotypes(*shape), variants(n), np.arange(n)[::-1], np.arange(n) % 2)
    )
    expected = ds.certify(G, result, seed=0)._summary()
    for given in other, ds.open_matrix(other, columns=columns and [f"rs{j}" for j in columns]):
        assert ds.certify(given, result, seed=0)._summary() == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_missing_calls_and_unseen_alleles_are_matched(tmp_path):
    G, about = genotypes(missing=0.2), variants(17)
    first = write_bed(tmp_path / "a.bed", G, about)
    G[:, 4] = 2
    new, about = changed(G, about, np.arange(17)[::-1], np.arange(17) % 2 == 0)
    about["allele_1"][12] = "0"
    assert_array_equal(blocks_of(like(first, write_bed(tmp_path / "b.bed", new, about))), G)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [("allele_1", "T", "'rs1' with T/A for C/A"), ("sid", "rs99", "lacks 1 of A's columns")],
)
def test_other_variants_are_refused_unless_they_were_left_out(field, value, cause, tmp_path):
    about = variants(17)
    about[field][1] = value
    paths = write_bed(tmp_path / "a.bed", G), write_bed(tmp_path / "b.bed", G, about)
    assert cause in refusal(like, *paths)
    assert_array_equal(blocks_of(like(*paths, np.arange(17) != 1)), np.delete(G, 1, 1))


def test_a_repeated_variant_is_refused(tmp_path):
    twice = changed(G, variants(17), [*range(17), 3], False)
    assert "'rs3' is repeated" in refusal(
        like, write_bed(tmp_path / "a.bed", G), write_bed(tmp_path / "b.bed", *twice)
    )


def test_a_set_for_each_chromosome(tmp_path):
    swapped = np.arange(17) % 3 == 0
    for name, part in ("chr2", np.arange(6)), ("chr10", np.arange(6, 17)):
        write_bed(tmp_path / f"{name}.bed", *changed(G, variants(17), part, swapped))
    assert_reads(open_source(tmp_path / "chr*.bed"), np.where(swapped, 2 - G, G))
    assert_array_equal(blocks_of(like(write_vcz(tmp_path / "a", G), tmp_path / "chr*.bed")), G)


def test_stacked_cohorts_count_one_allele(tmp_path):
    first, new = open_source(write_bed(tmp_path / "a.bed", G)), genotypes(9, seed=3, missing=0.1)
    other, about = changed(new, variants(17), np.arange(17)[::-1], np.arange(17) % 2 == 0)
    second = open_source(write_vcz(tmp_path / "b", other, about))
    assert_array_equal(blocks_of(concatenated([first, second], 0, "exact")), np.vstack([G, new]))
    about["allele_1"][0] = "TT"
    third = open_source(write_bed(tmp_path / "c.bed", other, about))
    assert "other alleles in" in refusal(concatenated, [first, third], 0, "exact")
