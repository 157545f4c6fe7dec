import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

A = [[1.5, -2], [3, 4000.25]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n3,4000.25",
        "a,b\r1.5,-2\r3,4000.25\r",
        "a;b\r\n1,5;-2\r\n3;4.000,25\r\n",
        "sep=|\na|b\n1.5|-2\n3|4000.25\n",
        'a,b\n"1,5",-2\n3,"4000,25"\n',
        'a,b\n1.5,−2\n3,"4,000.25"\n',
        "a;b\n1,5;-2\n3;4\u202f000,25\n",
        '"a" , "b"\n "1.5" ,\t-2\n3 ,\t4000.25 \n',
        "# made today, by me\n  1.5   -2\n# note\n  3 4.00025e3\n",
        "Results, final\nYear;2024\n\nname;a;b\n;m;kg\nx;1.5;-2\n;;\ny;3;4000.25\n;;\n",
        "Results,,\nname,a,b\nx,1.5,-2\ny,3,4000.25\n",
        "Results\n1.5,-2\n3,4000.25\n",
        "Sample 1\t1.5\t-2\nSample 2\t3\t4000.25\n",
        "#1,1.5,-2\n# 2,3,4000.25\n",
        'a,b,kind\n1.5,-2,"two\nlines"\n3,4000.25,other\n',
        "date,a,b,\n2024-01-02,1.5,-2,\n2024-01-03,3,4000.25,\n",
        ",a,b\n7,1.5,-2\n9,3,4000.25\n",
        ",0,1\n0,1.5,-2\n1,3,4000.25\n",
        ",2019,2020\nx,1.5,-2\ny,3,4000.25\n",
        '"a" "b"\n"1" 1.5 -2\n"2" 3 4000.25\n',
        "a\tb\nx\t1.5\t-2\ny\t3\t4000.25\n",
        ",,\n,a,b\n,1.5,-2\n,3,4000.25\n\x1a",
    ],
)
def test_messy_table_gives_the_clean_matrix(bench, text):
    assert bench.read(bench.file("a.csv", text)).tolist() == A


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(bench, encoding):
    text = "1.5,-2,Zoë\r\n3,4000.25,Café\r\n"
    assert bench.read(bench.file("a.csv", text.encode(encoding))).tolist() == A


def test_notes_say_what_was_left_out(bench):
    bench.read(bench.file("a.csv", "Title\nname,a,b,kind\nx,1,2,u\ny,3,4,v\n"))
    assert bench.done.notes == (
        "left out the title or header, down to line 2, but for the column names in line 2",
        "took the row labels from columns 1 ('name'), 4 ('kind')",
    )


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("a;b\n1.234;5\n", "--decimal", {"decimal": ","}, [[1234, 5]]),
        ("a\tb\n1,234\t5\n", "--decimal", {"decimal": "."}, [[1234, 5]]),
        ('a,b\n0.5,"1,234"\n', "--decimal", {"decimal": "."}, [[0.5, 1234]]),
        ("0,1,2\n5,6,7\n", "--skip-rows 1", {"skip_rows": 1}, [[5, 6, 7]]),
        ("0,1\n5,6\n", "--skip-rows 0", {"skip_rows": 0}, [[0, 1], [5, 6]]),
        ("place,2019,2020\nx,5,6\n", "--skip-rows 1", {"skip_rows": 1}, [[5, 6]]),
        ("sample,400.5,401.7\nx,5,6\n", "--skip-rows 1", {"skip_rows": 1}, [[5, 6]]),
        ("a,2020\n5,6\n", "--skip-rows", {"skip_rows": 1}, [[5, 6]]),
        ("id,a\n1,6\n2,7\n", "--skip-columns 1", {"skip_columns": 1}, [[6], [7]]),
        ("id,a\n1,6\n2,7\n", "--skip-columns 0", {"skip_columns": 0}, [[1, 6], [2, 7]]),
        ("gene,a\nx,6\n7,7\ny,8\n", "--skip-columns", {"skip_columns": 1}, [[6], [7], [8]]),
        ("1.5   -2\n3\t4\n", "--delimiter", {"delimiter": "space"}, [[1.5, -2], [3, 4]]),
        ("a\tb\n2.500\t5\n", "--decimal", {"decimal": ","}, [[2500, 5]]),
        ("x\n1,5\n2,5\n", "--delimiter", {"delimiter": ";"}, [[1.5], [2.5]]),
        (b"a;b\n1\xa0234,5;6\n", "--encoding", {"encoding": "cp1252"}, [[1234.5, 6]]),
        (f"a,b\n{2**53 + 1},1\n", "--dtype", {"dtype": "float64"}, [[2**53, 1]]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(bench, text, message, options, expected):
    path = bench.file("a.csv", text)
    assert message in bench.refusal(path)
    assert bench.read(path, **options).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no column of numbers"),
        ("a,b\n1,2\n3\n5,6\n", "line 3: the row has 1 values"),
        ("1,2\n3,4,5\n6,7\n", "line 2: the row has 3 values"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1: the row has 2 values"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1: 2 names stand above rows of 4"),
        ("a,b,c\n1,,3\n4,5,6\n", "line 2, column 2: '' is a missing"),
        (",5,6\n1,2,3\n4,5,6\n", "line 1, column 1: '' is a missing"),
        ("NA,NA\n1,2\n3,4\n", "line 1, column 1: 'NA' is a missing"),
        ("#N/A,2\n1,2\n3,4\n", "line 1, column 1: '#N/A' is a missing"),
        ("n,a,b\nx,,\ny,1,2\nz,3,4\n", "line 2"),
        ("1,x,3\n1,2,3\n4,5,6\n", "line 1, column 2: 'x' is not a number"),
        ("a,b\nabout 1,2\n3,4\n5,6\n", "line 2, column 1: 'about 1' is not a number"),
        ("1 -2\t3\n4 -5\t6\n", "line 1, column 1"),
        ("a,b\n5%,6%\n1,2\n3,4\n", "line 2, column 1: '5%'"),
        ("n,a,b\nx,NA,oops\ny,1,2\n", "line 2, column 2: 'NA'"),
        ("a,b\n1,NA\n2,NA\n", "line 2, column 2"),
        ("a,b\n1,5%\n2,6%\n", "line 2, column 2: '5%'"),
        ("a,b\n1,$5\n2,$6\n", "line 2, column 2: '$5'"),
        ("a,b\n1,TRUE\n2,FALSE\n", "line 2, column 2: 'TRUE'"),
        ("1,2\n3,1_0\n4,5\n", "line 2, column 2"),
        ("1,2\n3,inf\n4,5\n", "line 2, column 2"),
        ("1,2\n3,1e999\n", "too large"),
        ("1.5;2\n3;4,5\n", "line 2, column 2: '4,5' does not have the decimal mark"),
        ('n,a\nw,0\n"x,1\n"y,2\nz,3\n', "line 3: cannot split"),
        ("n,a\nx,1\ny,2\nTotal,3\n", "line 4: 'Total' looks like a summary"),
        ("a,b\n" + "1,2\n" * 300 + "a,b\n1,2\n", "line 302, column 1"),
        ("1,,2\n" * 300 + "1,5,2\n", "line 301: column 2 is empty above"),
    ],
    ids=lambda value: value[:24],
)
def test_damaged_table_is_refused_with_its_line(bench, text, message):
    assert message in bench.refusal(bench.file("a.csv", text))


@pytest.mark.parametrize("text", ["1,2,3\n4,5,6\n", "0,1,2\n3,4,5\n", "1\n2\n3\n4\n", "1.125,2.250\n"])
def test_plain_small_tables_are_not_called_ambiguous(bench, text):
    assert_array_equal(
        bench.read(bench.file("a.csv", text)), np.loadtxt(text.split(), delimiter=",", ndmin=2)
    )


def test_a_decimal_comma_that_first_appears_late(bench, tiny_buffers):
    assert bench.read(bench.file("a.csv", "7;2\n" * 300 + "1,5;2\n"))[-2:].tolist() == [[7, 2], [1.5, 2]]


@settings(max_examples=60)
@given(
    shape=st.tuples(st.integers(1, 9), st.integers(2, 60)),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", " ."]),
    header=st.booleans(),
    labels=st.booleans(),
    title=st.sampled_from(["", "Results\n", "Results of 2024\n\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    transpose=st.booleans(),
)
def test_pandas_output_reads_back_to_the_last_bit(
    bench, tiny_buffers, shape, marks, header, labels, title, end, transpose
):
    rng = np.random.default_rng(shape)
    B = rng.normal(size=shape) * 10.0 ** rng.integers(-12, 12, shape)
    frame = pd.DataFrame(B).add_prefix("c").add_prefix("r", axis=0)
    text = frame.to_csv(sep=marks[0], decimal=marks[1], header=header, index=labels, lineterminator="\n")
    title = "" if marks[0] == " " else title
    path = bench.file("a.txt", (title + text).replace("\n", end))
    assert_array_equal(bench.read(path, transpose=transpose), B.T if transpose else B)
