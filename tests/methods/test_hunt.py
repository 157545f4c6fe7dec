"""A seeded slice of benchmarks/hunt.py, and the cases that it has found."""

import families
import hunt
import pytest

FOUND = [
    hunt.Case("step", (0.9834, 0.6733, 0.1286, 0.0154), (256, 1138), 138,
              "float32", "transposed", 20, 0.00026, None, "plain", 950264090),
    hunt.Case("power_law", (0.0, 0.0, 0.8488, 0.1864), (99, 750), 46,
              "float32", "transposed", 1, 0.0062, None, "center", 30891343),
    hunt.Case("power_law", (0.442, 1.0, 0.0492, 0.1638), (806, 263), 10,
              "complex64", "sketch", "Tukey", 0.00052, None, "plain", 1343893127),
    hunt.Case("orthogonal_rows", (0.4348, 0.4565, 0.7389, 0.7416), (1142, 161), 3,
              "float64", "sketch", "Tukey", 3e-05, None, "center", 1650323292),
    hunt.Case("power_law", (0.0564, 0.5879, 0.7607, 0.4324), (604, 98), 41,
              "float32", "sketch", "Huber", 0.00053, None, "plain", 285971327),
    hunt.Case("geometric", (0.0386, 0.7019, 0.4564, 0.8977), (182, 364), 6,
              "float32", "exact", "Huber", 0.00089, None, "plain", 216259338),
    hunt.Case("step", (0.5303, 0.2659, 0.6297, 0.0154), (62, 409), 10,
              "float32", "transposed", 4, 0.00013, None, "plain", 835643429),
    hunt.Case("step", (0.7446, 0.6105, 0.9409, 0.4523), (863, 161), 38,
              "float64", "sample", "L1L2", 0.00012, 0.021, "plain", 244851168),
    hunt.Case("orthogonal_rows", (0.2473, 0.0685, 0.7355, 0.009), (88, 719), 2,
              "float64", "transposed", "Tukey", 4.8e-05, 0.028, "plain", 1940743540),
    hunt.Case("geometric", (0.0044, 0.6003, 0.6262, 0.7022), (848, 289), 110,
              "float64", "warm", float("inf"), 0.11, None, "plain", 822342944),
    hunt.Case("staircase", (0.804, 0.3304, 0.306, 0.4679), (386, 318), 153,
              "float32", "sketch", 2, 5.3e-05, None, "plain", 1087854165),
    hunt.Case("staircase", (0.9852, 0.3751, 0.1317, 0.5214), (444, 294), 84,
              "float32", "sketch", "L1L2", 0.028, 0.031, "plain", 336755652),
    *(hunt.Case("heavy_tails", (0.0548, 0.2904, 0.8747, 0.2807), (755, 168), 2,
                "float32", "sketch", 20, 4.5e-05, None, "plain", seed) for seed in (88, 315, 481)),
]  # fmt: skip


@pytest.mark.parametrize("name", families.BY_NAME)
def test_no_promise_is_broken(name):
    runs = hunt.chain([7, *name.encode()], [name], draws=6, climbs=3, most_k=30)
    assert [run for run in runs if run.broken] == [] and sum(run.converged for run in runs) >= 7


@pytest.mark.parametrize("case", FOUND, ids=lambda case: f"{case.family}-{case.seed}")
def test_what_the_hunt_found(case):
    run = hunt.judged(case)
    assert run.converged and not run.broken and run.nearness <= 1
