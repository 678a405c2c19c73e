"""Large files are read in blocks, mostly by numpy, and give what reading each line with care would give."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovdecon as md
from markovdecon.files import blocks, samples, signals
from markovdecon.files.signals import TablePart, signal_in
from markovdecon.files.text import Document
from markovdecon.files.transitions import transitions_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A header, a row for the index k and the sample v, and the decimal mark.
TABLES = [
    ("y", "{v}", "."),
    ("title\nt,y,z", "{k}.5,{v},7", "."),
    ("t;y", "{k}.5;{v}", ","),
    ("# t y", " {k}  {v}", "."),
    ("tag\ty", "id{k}\t{v}", "."),
    ('"","y"', '"{k}","{v}"', ","),
    (",t,y,", ",{k},{v},", "."),
]
ODD_CELLS = [
    "",
    "NA",
    "#N/A",
    "nan",
    "inf",
    "9.9e37",
    "1/4",
    "1_0",
    "−2",
    "1,234",
    "1.234",
    "٣",
    "1 # a",
    "x",
]
ODD_LINES = [
    "",
    " ",
    "# a, 1",
    "#2,5",
    "% off\t3",
    "Total,4,4",
    "Total\t4",
    ",,",
    ";",
    "5",
    '"a\nb",1',
    "1,2,3,4,5",
]


def outcome(text, gaps):
    document = Document("a.csv")
    try:
        return signal_in(text.encode(), document, TablePart("y", gaps=gaps)).tobytes(), document.notes
    except md.InputError as error:
        return str(error)


@given(
    st.sampled_from(TABLES),
    st.dictionaries(st.integers(0, 59), st.sampled_from(ODD_CELLS), max_size=2),
    st.dictionaries(st.integers(0, 59), st.sampled_from(ODD_LINES), max_size=2),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    st.booleans(),
)
def test_numpy_reads_only_what_we_would_read_alike(table, odd_cells, odd_lines, line_end, gaps):
    header, row, mark = table
    lines = [row.replace(".", mark).format(k=k, v=odd_cells.get(k, f"{k % 7}{mark}25")) for k in range(60)]
    for place, line in odd_lines.items():
        lines.insert(place, line)
    text = "\n".join([header, *lines]).replace("\n", line_end)
    quick = outcome(text, gaps)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            samples, "plain_lines", lambda _, *rest: blocks.plain_lines(blocks.LineBlock.of(1, ""), *rest)
        )
        assert outcome(text, gaps) == quick
    with pytest.MonkeyPatch.context() as patch:
        for name in ("END_SIZE", "BLOCK_SIZE"):
            patch.setattr(blocks, name, 70)
        in_blocks = outcome(text, gaps)
        # Of two faults, blocks may find the other first.
        assert in_blocks == quick or (isinstance(in_blocks, str) and isinstance(quick, str))


def peak_memory(read):
    tracemalloc.start()
    try:
        return read(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("header", "row", "mark"), TABLES[1:3])
def test_a_long_recording_takes_a_few_times_its_size(saved, header, row, mark):
    values = np.random.default_rng(1).normal(size=100_000)
    path = saved(
        "\n".join([header, *(row.format(k=k, v=v) for k, v in enumerate(values))]).replace(".", mark)
    )
    found, peak = peak_memory(lambda: signals.read_signal(path, column="y"))
    assert (found == values).all() and peak < 5 * path.stat().st_size


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("5000;0,x", "line 5002: '0,x'"),
        ("5000;1.234", "line 5002: .*thousands"),
        ("5000", "line 5002: it has 1 cells"),
        ("Total;5", "line 5002: .*total"),
        (";", "line 5002: .*missing"),
    ],
)
def test_a_fault_far_from_both_ends_is_found(saved, line, said):
    lines = [line if k == 5000 else f"{k},5;{k % 900}" for k in range(10_000)]
    with pytest.raises(md.InputError, match=said):
        md.read_signal(saved("\r\n".join(["t;y", *lines])), column="y")


def test_a_decimal_comma_long_after_a_point_is_refused(saved):
    with pytest.raises(md.InputError, match="decimal mark"):
        md.read_signal(
            saved("y;z\n" + "1;1\n1.25;1\n" + "1;1\n" * 30_000 + "1,5;1\n" + "1;1\n" * 30_000), column=1
        )


def test_samples_below_many_settings_and_traces_in_long_rows(saved):
    assert md.read_signal(saved("a setting\n" * 9000 + "0.5\n" * 30_000)).tolist() == [0.5] * 30_000
    traces = np.random.default_rng(1).normal(size=(30, 400))
    path = saved("\n\n".join(" ".join(map(str, trace)) for trace in traces))
    assert (md.read_signal(path) == traces).all() and (md.read_signal(path, row=17) == traces[16]).all()


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("a.tra", "{n} {m}", "{i} {j} {p}"),
        ("b.tra", "{n} {m}", "{i} {j} {p} go"),
        ("a.mtx", "%%MatrixMarket matrix coordinate real general\n{n} {n} {m}", "{i1} {j1} {p}"),
        ("a.csv", "from,to,p", "s{i}, s{j}, {p}"),
    ],
)
def test_a_long_list_of_transitions(saved, name, header, row):
    n = 6000
    edges = [(i, (i + step) % n, p) for i in range(n) for step, p in ((1, i / n), (-1, 1 - i / n))]
    lines = [row.format(i=i, j=j, i1=i + 1, j1=j + 1, p=p) for i, j, p in edges]
    header = header.format(n=n, m=2 * n)
    matrix = transitions_in(Document(str(saved("\n".join([header, *lines]), name))), False, False).matrix
    sources, targets, weights = map(list, zip(*edges, strict=True))
    assert matrix.shape == (n, n) and matrix[sources, targets].tolist() == weights
    lines[n] = row.format(i=n // 2, j=1, i1=n // 2 + 1, j1=2, p="0.5x")
    with pytest.raises(md.InputError, match=f"line {n + 2 + header.count(chr(10))}: '0.5x'"):
        md.read_chain(saved("\n".join([header, *lines]), name))
