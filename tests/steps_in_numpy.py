"""Each step of a Matrix in plain NumPy: a function that learns from A, and returns one that prepares rows."""

import numpy as np


def normalize_rows(A, total=1, norm="sum"):
    def sizes(B):
        return {"sum": np.nansum(B, 1), "l1": np.nansum(abs(B), 1), "l2": np.nansum(B**2, 1) ** 0.5}[norm]

    wanted = np.median(sizes(A)[sizes(A) != 0]) if total == "median" else total
    return lambda B: B * (wanted / np.where(sizes(B) == 0, 1, sizes(B)))[:, None]


def tfidf(A, norm="l2", smooth_idf=True, sublinear_tf=False):
    idf = np.log((len(A) + smooth_idf) / np.maximum(1, (A != 0).sum(0) + smooth_idf)) + 1

    def apply(B):
        B = np.where(B != 0, 1 + np.log(np.where(B != 0, B, 1)), 0) if sublinear_tf else B
        return B * idf if norm is None else normalize_rows(B, 1, norm)(B * idf)

    return apply


def standardize(A, center=True, scale=True, ddof=0, max_value=None):
    mean = np.nanmean(A, 0) * center
    spread = np.where(np.nanmax(A, 0) > np.nanmin(A, 0), np.nanstd(A, 0, ddof=ddof), 1) if scale else 1
    most = np.inf if max_value is None else max_value
    return lambda B: ((B - mean) / spread).clip(-most if center else -np.inf, most)


def fill_missing(A, value="mean"):
    return lambda B: np.where(np.isnan(B), np.nanmean(A, 0) if value == "mean" else value, B)


def standardize_genotypes(A):
    p = np.nanmean(A, 0) / 2
    spread = np.where((0 < p) & (p < 1), np.sqrt(2 * p * (1 - p)), np.inf)
    return lambda B: np.nan_to_num((B - 2 * p) / spread)


def residuals(A, *covariates):
    columns = [x[:, None] == np.unique(x) if x.dtype.kind == "U" else x[:, None] for x in covariates]
    X = np.hstack([np.ones((len(A), 1)), *columns])
    return A - X @ np.linalg.lstsq(X, A, rcond=None)[0]


LEARNT = {
    "normalize_rows": normalize_rows,
    "tfidf": tfidf,
    "standardize": standardize,
    "fill_missing": fill_missing,
    "standardize_genotypes": standardize_genotypes,
    "log1p": lambda A: np.log1p,
    "sqrt": lambda A: np.sqrt,
    "binarize": lambda A: lambda B: np.where(np.isnan(B), np.nan, B > 0),
    "clip": lambda A, min=None, max=None: lambda B: B.clip(min, max),
    "select": lambda A, columns: lambda B: B[:, columns],
    "weight": lambda A, columns: lambda B: B * columns,
}


def random_step(rng, A):
    """The name and arguments of a step that is defined on A."""
    (m, n), gaps = A.shape, np.isnan(A).any()

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    steps = [
        ("select", {"columns": rng.permutation(n)[: max(4, n * 3 // 4)]}),
        ("select", {"rows": np.sort(rng.permutation(m)[: max(12, m * 3 // 4)])}),
        ("select", {"rows": rng.permutation(m)[: max(12, m * 7 // 8)]}),
        ("weight", {"columns": rng.uniform(0.5, 2, n)}),
        ("weight", {"rows": rng.uniform(0.5, 2, m)}),
        ("clip", pick({"max": 1.7}, {"min": 0.3}, {"min": -0.6, "max": 2.2})),
        ("normalize_rows", {"total": pick(1, 100, "median"), "norm": pick("l1", "l2")}),
        (
            "standardize",
            {"center": pick(True, True, False), "ddof": pick(0, 1), "max_value": pick(None, 1.5)},
        ),
        ("fill_missing", {"value": pick("mean", 2)}),
    ]
    if not gaps:
        batches = np.array(["a", "b", "c"])[np.arange(m) % 3]
        steps += [("regress_out", {"covariates": pick([batches], [rng.standard_normal(m), batches])})]
    if np.nanmin(A) >= 0:
        steps += [(name, {}) for name in ("log1p", "binarize")] + [("normalize_rows", {"total": 50})]
        steps += [("standardize_genotypes", {})] * bool(np.nanmax(A) <= 2)
    if not gaps and not (A != A.round()).any() and A.min() >= 0:
        steps += [
            ("tfidf", {"norm": pick("l2", "l1", None), "sublinear_tf": pick(True, False)}),
            ("sqrt", {}),
        ]
    return pick(*steps)


def stepped(A, new, name, options):
    """A after the step, and new rows after it, or None if they cannot have it."""
    if name == "regress_out":
        return residuals(A, *options["covariates"]), None
    if "rows" in options:
        return A[options["rows"]] if name == "select" else A * options["rows"][:, None], new
    apply = LEARNT[name](A, **options)
    return apply(A), None if new is None else apply(new)
