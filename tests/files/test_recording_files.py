"""Recordings as programs and instruments write them: no sample vanishes, and the column read is named."""

import io
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovdecon as md
from markovdecon.files.signals import TablePart, arriving, signal_in
from markovdecon.files.text import Document

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAN = np.nan
SAMPLES = [0.1, 1.1, 0.9, 2.1]


def rows(pattern):
    """A line for each sample v, with its index k, its number n and its time t."""
    return "".join(pattern.format(v=v, k=k, n=k + 1, t=k / 4) + "\n" for k, v in enumerate(SAMPLES))


def read(text, **choice):
    document = Document("a.csv")
    return signal_in(text.encode(), document, TablePart(**choice)), " | ".join(document.notes)


WRITERS = {
    "R write.csv": ('"","x"\n' + rows('"{n}",{v}'), {}),
    "R write.csv2": ('"";"x"\n' + rows('"{n}";{v}').replace(".", ","), {}),
    "R write.table": ('"x"\n' + rows('"{n}" {v}'), {}),
    "R write.table, two columns": ('"t" "y"\n' + rows('"{n}" {t} {v}'), {"column": "y"}),
    "pandas Series": (",0\n" + rows("{k},{v}"), {}),
    "pandas unnamed columns": ("0,1,2\n" + rows("{t},{v},5.0"), {"column": "2"}),
    "pandas unnamed rows": ("0,1,2,3\n0.1,1.1,0.9,2.1\n", {}),
    "pandas rows with an index": (",0,1,2,3\n0,0.1,1.1,0.9,2.1\n", {"row": 1}),
    "pandas dates": ("date,y\n" + rows("2026-01-0{n},{v}"), {}),
    "dates and numbered channels": ("date,1,2\n" + rows("2026-01-0{n},7,{v}"), {"column": "2"}),
    "savetxt": ("# time value\n" + rows("{t} {v}"), {"column": "value"}),
    "savetxt, header parted by commas": ("# run 3\n# time, value\n" + rows("{t} {v}"), {"column": "value"}),
    "savetxt with units": ("# time (s) volts (V)\n" + rows("{t} {v}"), {"column": "volts"}),
    "savetxt, one column": ("# raw value\n" + rows("{v}"), {"column": "raw value"}),
    "MATLAB comment": ("% t\ty\n" + rows("{t}\t{v}"), {"column": "y"}),
    "MATLAB save -ascii": (rows("   {v:.7e}"), {}),
    "Octave": ("# name: y\n# type: matrix\n# rows: 4\n# columns: 1\n" + rows(" {v}") + "\n\n", {}),
    "ImageJ": (" ,Mean\n" + rows("{n},{v}"), {}),
    "index named #": ("#,y\n" + rows("{n},{v}"), {"column": "y"}),
    "labels like comments": ("id,y\n" + rows("#{n},{v}"), {}),
    "tags like comments": ("# gain,2.5\ntag,y\n#2 redo,0.1\nok,1.1\n% off,0.9\n// x,2.1\n# end\n", {}),
    "tags like comments, no header": ("# gain:,2.5\n% off,0.1\nok,1.1\nok,0.9\nok,2.1\n", {}),
    "few tags": ("tag;y\n;0,1\n#redo;1,1\n;0,9\n;2,1\n", {"column": "y"}),
    "prose between tags": ("a b 0.1\n# run 3\n#a b 1.1\na c 0.9\na c 2.1\n", {}),
    "a date commented out": ("day,y\n#2025-12-31,7.5\n" + rows("2026-01-0{n},{v}"), {}),
    "Excel margins": (",,,\n,t,y,\n" + rows(",{t},{v},") + ",,,\n,,,\n", {"column": "y"}),
    "Excel spacer": ("t,y\n,\n0,0.1\n1,1.1\n,\n2,0.9\n3,2.1\n", {"column": "y"}),
    "Excel totals": ("t,y\n" + rows("{t},{v}") + ",\nTotal,4.2\nMean,1.05\n", {"column": "y"}),
    "totals below labels": ("day,y\n" + rows("d{n},{v}") + "Total,4.2\n", {}),
    "doubled carriage returns": (rows("{v}\r\r"), {"gaps": True}),
    "Keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+.1E},{v},5"), {"column": 2}),
    "numbered channels": ("time,1,2,3\n" + rows("{t},7,7,{v}"), {"column": "3"}),
    "wavelengths": ("time,340,380\n" + rows("{t},7.5,{v}"), {"column": "380"}),
    "coded names": ("470nm,405nm\n" + rows("7.5,{v}"), {"column": "405nm"}),
    "Rigol": ("X,CH1,Start,Increment,\nSequence,Volt,-6e-3,1e-5\n" + rows("{k},{v},"), {"column": "CH1"}),
    "Rigol, no index": ("CH1,CH2,Start,Increment,\nVolt,Volt,0e0,1e-3\n" + rows("{v},5,"), {"column": "ch1"}),
    "Rigol, one channel": ("CH1,Start,Increment,\nVolt,0.0e0,1.0e-3\n" + rows("{v},"), {}),
    "Rigol MSO": ("Time(s),CH1V,t0 = -1e-3, tInc = 1e-6,\n" + rows("{t},{v},,"), {"column": "CH1V"}),
    "Tektronix DPO": (
        "Model,DPO4034\nFirmware Version,2.15\n\nPoint Format,Y\nSample Interval,4e-10\nRecord Length,4\n"
        "Gating,0.0% to 100.0%\nProbe Attenuation,10\nVertical Offset,0\nVertical Scale,0.5\n,\nLabel,\n"
        "TIME,CH1\n" + rows("{t},{v}"),
        {"column": "CH1"},
    ),
    "Tektronix TDS": (
        "Record Length,4.0e+00,,  0.00,  0.1,\nSample Interval,2.5e-01,,  0.25,  1.1,\n"
        "Source,CH1,,  0.50,  0.9,\n,,,  0.75,  2.1,\n",
        {"column": 5},
    ),
    "Siglent": (
        "Record Length,Analog:4\nVertical Scale,CH1:1.0\nSource,CH1\nSecond,Value\n" + rows("{t},{v}"),
        {"column": "CH1"},
    ),
    "LeCroy": (
        "LECROYWR,123,Waveform\nSegments,1,SegmentSize,4\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,21-Mar-2020 9:37:08,0\nTime,Ampl\n" + rows("{t},{v}"),
        {"column": "Ampl"},
    ),
    "PicoScope": (
        "Time;Channel A\n(ms);(V)\n\n" + rows("{t};{v}").replace(".", ","),
        {"column": "Channel A"},
    ),
    "settings and no header": ("Points:,4\nXInc:,0.25\n" + rows("{t},{v}"), {"column": 2}),
    "LabVIEW": (
        "LabVIEW Measurement\t\nSamples\t4\n***End_of_Header***\t\nX_Value\tVolts\tComment\n"
        + rows("{t}\t{v}"),
        {"column": "Volts"},
    ),
    "wide, numbered": ("id,x,0,1,2,3\n1,3.5,0.1,1.1,0.9,2.1\n", {"row": 1}),
    "wide, named": ("id,x,t1,t2,t3,t4,area\n1,3.5,5,5,5,5,9\n2,3.5,0.1,1.1,0.9,2.1,9\n", {"row": 2}),
    "wide, timed": ("cell,0.0,0.5,1.0,1.5\nc1,0.1,1.1,0.9,2.1\nc2,5.5,5.5,5.5,5.5\n", {"row": 1}),
    "wide, with an id": ("id,a,b,c,d\n7,0.1,1.1,0.9,2.1\n", {"traces": "rows"}),
    "a line of units": ("CH1\nVolt\n" + rows("{v}"), {"column": "CH1"}),
    "names with spaces": ("Time [s]   Ch A [V]\n" + rows("{t}  {v}"), {"column": "Ch A"}),
    "a name with a mark": ("Frame # ,Mean\n" + rows("{n},{v} # fine"), {"column": "Mean"}),
    "a name like a comment": ("% change\n" + rows("{v}"), {"column": "% change"}),
    "a title with a number": ("10 mM KCl\n" + rows("{v}"), {}),
    "a header that is given": ("dt,0.25\n" + rows("{t},{v}"), {"column": 2, "header": 1}),
    "pandas' lone header": ("0\n" + rows("{v}"), {"header": 1}),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_what_programs_write(writer):
    text, choice = WRITERS[writer]
    assert read(text, **choice)[0].tolist() == SAMPLES


MARKS = ['""', "#N/A", "#DIV/0!", "#NAME?", "#WERT!", "#NV", "#¡VALOR!", "#Н/Д", '"#N/A"', "NA", "NaN", "nan"]
MARKS += ["<NA>", "-", "--", "Inf", "9.9E+37", "Err:502", "-1.#IND", "None", "ERR"]


@pytest.mark.parametrize("mark", MARKS)
@pytest.mark.parametrize("place", range(4))
def test_a_missing_sample_stops_the_reading_or_keeps_its_place(mark, place):
    cells = [mark if k == place else str(value) for k, value in enumerate(SAMPLES)]
    expected = [NAN if k == place else value for k, value in enumerate(SAMPLES)]
    tables = [
        ("", "{v}", {}),
        ("y\n", "{v}", {}),
        ("t,y\n", "{k},{v}", {"column": "y"}),
        ("y;z\n", "{v};{v}", {"column": "y"}),
        ("", "{v}\t7.5", {"column": 1}),
    ]
    for header, pattern, choice in tables:
        text = header + "".join(pattern.format(k=k, v=cell) + "\n" for k, cell in enumerate(cells))
        if mark == '""' and header == "y;z\n" and place == 3:
            assert "empty cells below the last sample" in read(text, **choice)[1]
            continue
        with pytest.raises(md.InputError, match=f"line {place + 1 + bool(header)}: .*--gaps"):
            read(text, **choice)
        np.testing.assert_array_equal(read(text, gaps=True, **choice)[0], expected)
    if mark != '""' or place < 3:
        np.testing.assert_array_equal(read(",".join(cells), gaps=True)[0], expected)


@pytest.mark.parametrize(
    "first", ["O.12", "0.1x", "x0.12", "0.12 V", "'0.12", "<5", "0.1.2", "0.12 ok", "about 0.12", "0,1.2"]
)
@pytest.mark.parametrize("header", ["", "value\n"])
def test_a_damaged_first_sample_is_no_header(first, header):
    with pytest.raises(md.InputError, match=f"line {1 + bool(header)}"):
        read(f"{header}{first}\n{rows('{v}')}", gaps=True)


@pytest.mark.parametrize(
    ("text", "choice", "cause"),
    [
        ("abc,0.12\n" + rows("{t},{v}"), {"column": 2}, "line 1: .*--header 1"),
        ("t,y\nabc,0.12\n" + rows("{t},{v}"), {"column": "y"}, "line 2"),
        ("value\noops\n" + rows("{v}"), {}, "line 2: 'oops'"),
        ("name,y\na,oops\n" + rows("b{k},{v}"), {}, "line 2: 'oops'"),
        ("0,0.12,start\n" + rows("{t},{v}"), {"column": 2}, "line 1: it has 3 cells"),
        ("0.5,oops\n" + rows("{t},{v}"), {"column": 2}, "line 1: 'oops'"),
        ("day,y\n2025-12-31,oops\n" + rows("2026-01-0{n},{v}"), {}, "line 2: 'oops'"),
        ("t,y\n0.5\n" + rows("{t},{v}"), {"column": "y"}, "line 2: it has 1 cells"),
        ("t,y\n1,5\n2\n3,7\n", {"column": "y"}, "line 3: it has 1 cells"),
        ("t,y\n" + rows("{t},{v}") + "Peak,2.1\n", {"column": "y"}, "line 6: 'Peak'"),
        ("t,y\n0,0.1\nTotal,0.1\n" + rows("{n},{v}"), {"column": "y"}, "line 3: .*total"),
        ("t,y\n0,0.1\n1,1.1\n2,1.2\n,\n4,0.9\n5,2.1\n", {"column": "y"}, "line 5: .*missing"),
        ("t,y\n" + rows("{t},{v} V"), {}, "choose --column"),
        ("t,y\n" + rows("{t},NA"), {}, "like times"),
        ("t,y\n" + rows("{t},NA"), {"column": "y", "gaps": True}, "every sample .* is missing"),
        ("t;y\n0,5;1.234\n1,5;987\n", {"column": "y"}, "thousands"),
        ("CH1,Start,Step\nV,0,1\n" + rows("{v},"), {"column": "Step"}, "no samples below"),
        ("x-axis,1,2\ns,V,V\n" + rows("{t},{v},5"), {"column": "1"}, "--column 01 .* --column 02"),
        ("# t 1 2\n" + rows("{t} {v} 5"), {"column": "2"}, "--column 02 .* --column 03"),
        ("tag,y\nok,\n" + rows("ok,{v}"), {}, "line 2: .*missing"),
        ("tag,y\nok,1.5\n% off,(0.1)\n" + rows("ok,{v}"), {}, "line 3: .*not a finite number"),
        ("MATLAB 5.0 MAT-file, Platform", {}, r"\.mat file"),
        ("PK\x03\x04 xl/workbook.xml", {}, r"\.xlsx"),
    ],
)
def test_what_could_be_misread_is_refused(text, choice, cause):
    with pytest.raises(md.InputError, match=cause):
        read(text, **choice)


@pytest.mark.parametrize(
    ("text", "choice", "said"),
    [
        (rows("{t} {v}"), {"column": 2}, "read column 2"),
        ("day,y\n" + rows("d{n},{v}"), {}, "read column 2 ('y')"),
        ("x-axis,1,2\ns,V,V\n" + rows("{t},{v},5"), {"column": "02"}, "read column 2 ('1', 'V')"),
        ("Scale,5,2\nProbe,1,1\nt,a,b\n" + rows("{t},{v},5"), {"column": "2"}, 'column 3 is named "2"'),
        ("tag,y\nok,0.1\n#2 redo,1.1\nok,0.9\n", {}, "read line 3 as samples"),
        ("tag,y\nok,0.1\n# ok,1.1\nok,0.9\n", {}, "comments among the samples, on line 3"),
        ("t,1,2\n" + rows("{t},{v},5"), {"column": "1"}, "for column 1 ('t'), pass --column 01"),
        ("id,x,0,1,2\n1,3.5,0.1,1.1,0.9\n", {"row": 1}, "left out columns 1 ('id') and 2 ('x')"),
        ("0.1\n\n0.9\n\n", {}, "blank line 2;"),
        ("0.1\n#1.1\n0.9\n", {}, "comments among the samples, on line 2"),
        ("0\n" + rows("{v}"), {}, "--header 1"),
        ("0,.1\n1,.1\n2,.1\n3,.1\n5,.1\n", {"column": 2}, "jumps at line 5"),
        ("y\n0.1\nNA\n", {"gaps": True}, "missing samples: 1, on line 3"),
    ],
)
def test_the_reader_says_what_it_did(text, choice, said):
    assert said in read(text, **choice)[1]


@pytest.mark.parametrize(
    "text",
    [
        'y\n"1,234.5"\n987.5\n"2,000"\n',
        "t;y\na;1.234,5\nb;987,5\nc;2.000\n",
        "t;y\na;1\u202f234,5\nb;987,5\nc;2 000\n",
    ],
)
def test_thousands_are_read_where_a_cell_leaves_no_doubt(text):
    assert read(text)[0].tolist() == [1234.5, 987.5, 2000]


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("u\n\n1\n\n0\n\n", None, [NAN, 1, NAN, 0]),
        ("\n\n1\n0\n", None, [NAN, NAN, 1, 0]),
        ("y,u\n0.1,\n1.1,1\n0.9,\n2.1,\n", "u", [NAN, 1, NAN, NAN]),
        ("y,u\n0.1,0\n1.1,1\n0.9\n2.1\n2.2\n2.3\n", "u", [0, 1, NAN, NAN, NAN, NAN]),
        ("y\tu\n0.1\t0\n1.1\t\n0.9\t\n2.1\t\n", "u", [0, NAN, NAN, NAN]),
        ("u\ty\n0\t0.1\n\t1.1\n\t0.9\n\t2.1\n", "u", [0, NAN, NAN, NAN]),
        ("y u\n0.1 0\n1.1 1\n0.9\n2.1\n2.2\n2.3\n", "u", [0, 1, NAN, NAN, NAN, NAN]),
    ],
)
def test_a_column_that_is_filled_in_part(text, column, expected):
    np.testing.assert_array_equal(read(text, column=column, gaps=True, partial=True)[0], expected)
    if column:
        assert read(text, column="y")[0][:4].tolist() == SAMPLES


def test_gaps_in_arrays_and_from_python(saved):
    file = io.BytesIO()
    np.save(file, [0.5, NAN, 1.5])
    with pytest.raises(md.InputError, match=r"sample 1 .*--gaps"):
        md.read_signal(saved(file.getvalue(), "a.npy"))
    for path in (saved(file.getvalue(), "a.npy"), saved("y\n0.5\n\n1.5\n\n")):
        np.testing.assert_array_equal(md.read_signal(path, gaps=True), [0.5, NAN, 1.5])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        md.read_signal(saved("dt,0.5\nt,y\n0,0.5\n"), column="y", header=2)
    assert "read column 2 ('y')" in str(caught[-1].message) and caught[-1].filename == __file__


def streamed(text, size, **choice):
    """The samples from standard input, which gives ``size`` bytes at a time, and whether they streamed."""
    source = io.BytesIO(text.encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            sys, "stdin", SimpleNamespace(buffer=SimpleNamespace(read1=lambda _: source.read(size)))
        )
        whole, chunks = arriving(Document("-"), TablePart(**choice))
        return (np.concatenate(list(chunks)), True) if whole is None else (whole, False)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("size", [3, 1000])
def test_standard_input_reads_as_a_file_does(writer, size):
    text, choice = WRITERS[writer]
    assert streamed(text, size, **choice)[0].tolist() == SAMPLES


@given(
    st.lists(st.sampled_from(["0.5", "-2", "1e-3", '""', "#N/A", "nan"]), max_size=8),
    st.sampled_from([("", "{v}"), ("y\n", "{v}"), ("# t,y\n", "{k}.0,{v}"), ("y\tz\n", "{v}\t1")]),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(1, 12),
)
def test_gaps_keep_their_places_in_a_stream(cells, table, line_end, size):
    header, pattern = table
    cells = ["0.25", *cells]
    text = header + "".join(pattern.format(k=k, v=cell) + line_end for k, cell in enumerate(cells))
    found, did_stream = streamed(text, size, column="y" if header else None, gaps=True)
    np.testing.assert_array_equal(found, [NAN if cell[0] in '"#' else float(cell) for cell in cells])
    assert did_stream or size > 1


def test_a_stream_stops_at_a_missing_sample():
    with pytest.raises(md.InputError, match=r"line 3: .*--gaps"):
        streamed("0.5\n1.5\n#N/A\n2.5\n", 4)
