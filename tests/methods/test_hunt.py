"""A seeded slice of benchmarks/hunt.py, and the cases that it has found."""

import families
import hunt
import pytest

FOUND = [
    hunt.Case(
        "step",
        (0.9834, 0.6733, 0.1286, 0.0154),
        (256, 1138),
        138,
        "float32",
        "transposed",
        20,
        2.6e-4,
        None,
        "plain",
        950264090,
    ),
    hunt.Case(
        "power_law",
        (0.0, 0.0, 0.8488, 0.1864),
        (99, 750),
        46,
        "float32",
        "transposed",
        1,
        0.0062,
        None,
        "center",
        30891343,
    ),
    hunt.Case(
        "power_law",
        (0.442, 1.0, 0.0492, 0.1638),
        (806, 263),
        10,
        "complex64",
        "sketch",
        "Tukey",
        5.2e-4,
        None,
        "plain",
        1343893127,
    ),
    hunt.Case(
        "orthogonal_rows",
        (0.4348, 0.4565, 0.7389, 0.7416),
        (1142, 161),
        3,
        "float64",
        "sketch",
        "Tukey",
        3e-5,
        None,
        "center",
        1650323292,
    ),
    hunt.Case(
        "power_law",
        (0.0564, 0.5879, 0.7607, 0.4324),
        (604, 98),
        41,
        "float32",
        "sketch",
        "Huber",
        5.3e-4,
        None,
        "plain",
        285971327,
    ),
]


@pytest.mark.parametrize("name", families.BY_NAME)
def test_no_promise_is_broken(name):
    runs = hunt.chain([7, *name.encode()], [name], draws=6, climbs=3, most_k=30)
    assert [run for run in runs if run.broken] == [] and sum(run.converged for run in runs) >= 7


@pytest.mark.parametrize("case", FOUND, ids=lambda case: f"{case.family}-{case.seed}")
def test_what_the_hunt_found(case):
    run = hunt.judged(case)
    assert run.converged and not run.broken and run.nearness <= 1
