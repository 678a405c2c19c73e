"""Chains as R, pandas, MATLAB, spreadsheets and model checkers write them."""

import json
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovdecon as md
from markovdecon.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MATRIX = np.array([[0.5, 0.3, 0.2], [0.1, 0.8, 0.1], [0.0, 0.25, 0.75]])
ROWS = ["0.5,0.3,0.2", "0.1,0.8,0.1", "0,0.25,0.75"]


def table(header, labels, end=""):
    lines = (
        [f"{label},{row}{end}" for label, row in zip(labels.split("|"), ROWS, strict=True)]
        if labels
        else ROWS
    )
    return "\n".join([header, *lines]).lstrip("\n") + "\n"


def edges(pattern, labels="abc"):
    places = zip(*np.nonzero(MATRIX), strict=True)
    lines = [pattern.format(s=labels[i], t=labels[j], p=MATRIX[i, j], k=k) for k, (i, j) in enumerate(places)]
    return "\n".join(lines) + "\n"


WRITERS = {
    "R, no names": (table('"","V1","V2","V3"', '"1"|"2"|"3"'), "1|2|3"),
    "R, named columns": (table('"","a","b","c"', '"1"|"2"|"3"'), "a|b|c"),
    "R, named rows": (table('"","V1","V2","V3"', "a|b|c"), "a|b|c"),
    "R, mended names": (table(",light.rain,X2nd,X50.50", "light rain|2nd|50/50"), "light rain|2nd|50/50"),
    "R, X before numbers": (table(",X10,X20,X30", "10|20|30"), "10|20|30"),
    "R write.csv2": (table('"","a","b","c"', "a|b|c").replace(",", ";").replace(".", ","), "a|b|c"),
    "R write.table": (table('"V1","V2","V3"', '"1"|"2"|"3"').replace(",", " "), "1|2|3"),
    "R print": ("  [,1] [,2] [,3]\n[1,] .5 .3 .2\n[2,] .1 .8 .1\n[3,] 0 .25 .75", "[1,]|[2,]|[3,]"),
    "row numbers and labels": (table('"","state","a","b","c"', "1,a|2,b|3,c"), "a|b|c"),
    "row numbers and numeric labels": (table(",state,5,6,7", "0,5|1,6|2,7"), "5|6|7"),
    "pandas": (table(",0,1,2", "0|1|2"), "0|1|2"),
    "pandas, no index": (table("0,1,2", ""), "0|1|2"),
    "pandas, named columns": (table(",a,b,c", "0|1|2"), "a|b|c"),
    "pandas, columns from 1": (table(",1,2,3", "0|1|2"), "1|2|3"),
    "pandas, named rows": (table(",0,1,2", "a|b|c"), "a|b|c"),
    "pandas, named index": (table("to,a,b,c\nfrom,,,", "a|b|c"), "a|b|c"),
    "pandas, floats and whole numbers": (table("s,1.0,2.0,3.0", "1|2|3"), "1|2|3"),
    "MATLAB writetable": (table("Var1,Var2,Var3", ""), "Var1|Var2|Var3"),
    "MATLAB row names": (table("Row,P1,P2,P3", "a|b|c"), "a|b|c"),
    "MATLAB, mended names": (table("Row,LightRain,x2nd,c", "Light rain|2nd|c"), "Light rain|2nd|c"),
    "labels on the right": ("c,b,a,state\n.2,.3,.5,a\n.1,.8,.1,b\n.75,.25,0,c", "a|b|c"),
    "row numbers, labels last": (",c,b,a,s\n0,.2,.3,.5,a\n1,.1,.8,.1,b\n2,.75,.25,0,c", "a|b|c"),
    "merged captions": (table(",,To,,\n,,a,b,c", "From,a|,b|,c"), "a|b|c"),
    "decimals in a lone header": (table("0.5,1.5,2.5", ""), "0.5|1.5|2.5"),
    "a title as wide as a header": ("Transition matrix\n" + table("", "").replace(",", " "), None),
    "a stray delimiter": (table("", "").replace("0.1\n", "0.1,\n"), None),
    "decimal labels": (table(",0.1,0.4,0.5", "0.1|0.4|0.5"), "0.1|0.4|0.5"),
    "negative labels": (table("s,-1,0,1", "-1|0|1"), "-1|0|1"),
    "fraction labels": (table(",1/4,1/2,3/4", "1/4|1/2|3/4"), "1/4|1/2|3/4"),
    "percentage labels": (table(",0%,50%,100%", "0%|50%|100%"), "0%|50%|100%"),
    "range labels": (table(",<5,5-10,10+", "<5|5-10|10+"), "<5|5-10|10+"),
    "ratings": (table(",A+,A,A-", "A+|A|A-"), "A+|A|A-"),
    "labels like missing values": (table(",NA,None,EU", "NA|None|EU"), "NA|None|EU"),
    "labels like comments": (table(",#1,%b,//c", "#1|%b|//c"), "#1|%b|//c"),
    "comment labels, no header": (table("", "#1|#2|#3"), "#1|#2|#3"),
    "a corner like a comment": ("#,c,b,a\na,.2,.3,.5\nb,.1,.8,.1\nc,.75,.25,0", "a|b|c"),
    "a row that is commented out": (table(",a,b,c\n#a,1,0,0", "a|b|c"), "a|b|c"),
    "a fraction in a lone header": (table("win,50/50,lose", ""), "win|50/50|lose"),
    "prefixes": (table(",To_a,To_b,To_c", "From_a|From_b|From_c"), "a|b|c"),
    "prefixes on one side": (table(",to a,to b,to c", "a|b|c"), "a|b|c"),
    "prefixes, another order": (",ToC,ToB,ToA\nFromA,.2,.3,.5\nFromB,.1,.8,.1\nFromC,.75,.25,0", "A|B|C"),
    "suffixes": (table(",a (t+1),b (t+1),c (t+1)", "a (t)|b (t)|c (t)"), "a|b|c"),
    "letter case": (table("STATE,AB,CD,EF", "Ab|Cd|Ef"), "Ab|Cd|Ef"),
    "case that matters": (",A,a,b\na,.3,.5,.2\nA,.8,.1,.1\nb,.25,0,.75", "a|A|b"),
    "states named as edges' columns": (table(",start,mid,end", "start|mid|end"), "start|mid|end"),
    "a state named All": (table(",None,Some,All", "None|Some|All"), "None|Some|All"),
    "percentages": (",a,b,c\na,50%,30%,20%\nb,10%,80%,10%\nc,0%,25%,75%", "a|b|c"),
    "French percentages": (";a;b;c\na;50,0\xa0%;30,0 %;20 %\nb;10 %;80 %;10 %\nc;;25 %;75 %", "a|b|c"),
    "bare percentages": ("50%\t30%\t20%\n10%\t80%\t10%\n0%\t25%\t75%", None),
    "blanks": (",a,b,c\na,.5,.3,.2\nb,.1,.8,.1\nc,,.25,.75", "a|b|c"),
    "dashes": (".5 .3 .2\n.1 .8 .1\n- .25 .75", None),
    "a total row": (table(",a,b,c", "a|b|c") + "Total,0.6,1.35,1.05", "a|b|c"),
    "a total column": (table(",a,b,c,Sum", "a|b|c", ",1"), "a|b|c"),
    "both totals": (table(",a,b,c,All", "a|b|c", ",1") + "All,0.6,1.35,1.05,3", "a|b|c"),
    "remarks": (table("state,a,b,c,Remarks", "a|b|c", ",checked"), "a|b|c"),
    "remarks and totals": (table("s,a,b,c,Total,Note", "a|b|c", ",1,ok") + "Total,.6,1.35,1.05,3,", "a|b|c"),
    "a column of sizes": (table("state,a,b,c,N", "a|b|c", ",120"), "a|b|c"),
    "margins, title, footnote": (
        ",,,,,\n,Weather,,,,\n" + table(",,a,b,c,", ",a|,b|,c", ",") + ",,,,,\n,Source: us,,,,\n",
        "a|b|c",
    ),
    "edges": (edges("{s} {t} {p}"), "a|b|c"),
    "numbered edges": (edges("{s},{t},{p}", "123"), "1|2|3"),
    "edges with a header": ("x,y,z\n" + edges("{s},{t},{p}"), "a|b|c"),
    "edges from R": ('"","Var1","Var2","Freq"\n' + edges('"{k}","{s}","{t}",{p}'), "a|b|c"),
    "edges, target first": ("to,from,prob\n" + edges("{t},{s},{p}"), "a|b|c"),
    "edges from Gephi": ("Source,Target,Type,Id,Weight\n" + edges("{s},{t},Directed,{k},{p}"), "a|b|c"),
    "edges from networkx": (edges("{s} {t} {{'weight': {p}}}"), "a|b|c"),
    "edges from savetxt": (edges("{s:.18e} {t:.18e} {p:.18e}", [0, 1, 2]), "0|1|2"),
    "a .tra by another name": ("3 8\n" + edges("{s} {t} {p}", "012"), None),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_what_programs_write(saved, writer):
    text, labels = WRITERS[writer]
    chain = md.read_chain(saved(text)).chain
    assert chain.to_array().astype(float) == pytest.approx(MATRIX, abs=1e-15)
    assert list(chain.labels) == (labels.split("|") if labels else [0, 1, 2])


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (",1\n1,", {"decimal": "."}, [[0, 1], [1, 0]]),
        ("0 1 1\n1 0 .5\n1 1 .5", {}, [[0, 1], [0.5, 0.5]]),
        ("a b 1\nb a 1", {}, [[0, 1], [1, 0]]),
        ("a 0 1\nb 1 0", {}, [[0, 1], [1, 0]]),
        ("0 1 0\n0 0 1\n1 0 0", {}, [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        (
            "1 2 1\n2 1 1\n2 2 4",
            {"normalize": True},
            [[0.25, 0.5, 0.25], [0.5, 0.25, 0.25], [0.25, 0.25, 0.5]],
        ),
        ("from,to,n\n1,2,1\n2,1,1\n2,2,3", {"normalize": True}, [[0, 1], [0.25, 0.75]]),
        (",a,b,All\na,,4,4\nb,1,3,4\nAll,1,7,8", {"normalize": True}, [[0, 1], [0.25, 0.75]]),
        (",From_a,From_b\nTo_a,.5,.25\nTo_b,.5,.75", {"transpose": True}, [[0.5, 0.5], [0.25, 0.75]]),
        ("0.33333,0.33333,0.33333\n0,1,0\n0,0,1", {}, [[1 / 3] * 3, [0, 1, 0], [0, 0, 1]]),
    ],
)
def test_small_tables_that_could_be_read_two_ways(saved, text, options, expected):
    assert md.read_chain(saved(text), **options).chain.to_array() == pytest.approx(np.array(expected))


def test_percentages_beside_fractions_stay_exact(saved):
    chain = md.read_chain(saved("1/3,2/3\n10%,90%")).chain
    assert chain.to_array()[1].tolist() == [Fraction(1, 10), Fraction(9, 10)]


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        ("# Transitions (CTMC)\n2 2\n0 1 9\n1 0 1", "a.tra", "continuous-time"),
        ("# Transitions (CTMC)\n2 2\n0 1 1\n1 0 1", "a.txt", "continuous-time"),
        ("# Transitions (MDP)\n1 1 1\n0 0 0 1", "a.tra", r"nondeterministic.*MDP"),
        ("mdp\n0 0 0 1", "a.tra", "MDP"),
        ("ma\n0 0 0 1", "a.tra", "Markov automaton"),
        ("2 2 2\n0 0 1 1 go\n1 0 1 1", "a.tra", "MDP"),
        ("0 0 0 0.5\n0 0 1 0.5\n1 0 1 1", "a.tra", "MDP"),
        ("1 1 1 1\n- - 0 - 0\n0 0 0 1 0", "a.tra", "POMDP"),
        ("1 1\n0 0 [0.9,1]", "a.tra", "intervals"),
        ("2 3\n0 0.5:0 0.5:1\n1 1:1", "a.tra", "row form"),
        ("STATES 1\nTRANSITIONS 1\n1 1 1.0", "a.tra", "MRMC"),
        ("// Exported by storm\n@type: DTMC\n@parameters", "a.txt", r"\.drn"),
        ("anything", "a.drn", r"\.drn"),
        ("anything", "a.pexp", r"\.pexp"),
        ("# Transitions (DTMC)\n1 1\n0 0 1\n# Labels\n", "a.txt", r"\.pexp"),
        ("dtmc\nmodule die\nendmodule", "a.txt", "PRISM language"),
        ("1 1\n0 0 1", "a.trew", "rewards"),
        ("-9,9.0\n1,-1.0", "a.csv", "generator of a continuous-time"),
        ("0.5,0.5\n-0.1,1.1", "a.csv", "line 2: -0.1 is negative"),
        (",a,b\na,.5,.5\nb,0,0", "a.csv", r"line 3: .*'b'.* no way on"),
        (",a,b\na,.5,.5\nb,,", "a.csv", "line 3: a cell is empty"),
        (",a,b\na,.5,.5\nb,,.7", "a.csv", "line 3: a cell is empty"),
        (",a,b\na,.5,.5\nb,#DIV/0!,#DIV/0!", "a.csv", "line 3: '#DIV/0!'"),
        (",a,b\na,2-Jan,2-Jan\nb,0,1", "a.csv", "line 2: .* is a date"),
        (",a,b\na,.5,.5\nx,.5,.5", "a.csv", "line 3: its label 'x'"),
        (",a,b\na,.5,.5\na,.5,.5", "a.csv", "line 3: two rows"),
        (",a,b,D\na,.8,.1,.1\nb,.1,.7,.2", "a.csv", "'D' has no row"),
        (",a,b,D\na,.9,.099,.001\nb,.1,.898,.002", "a.csv", "'D' has no row"),
        (",From_a,From_b\nTo_a,.5,.5\nTo_b,.5,.5", "a.csv", "--transpose"),
        ("a a .5\na b .5\nb c 1", "a.txt", "line 3: no edge leaves 'c'"),
        ("from,to,p\na,a,about .5\na,b,.5\nb,a,1", "a.csv", "line 2: 'about .5'"),
        (',a,b\na,"1,234",766\nb,500,500', "a.csv", "line 2: .*thousands"),
        ("from,to,p\n#new,a,#DIV/0!\na,a,1", "a.csv", "line 2: '#DIV/0!'"),
        (",exit,a\na,.5,.5\nentry,0,x", "a.csv", "line 3: 'x'"),
        ("a b\nb a\na a", "a.txt", "without weights"),
        ("from,to,rate\na,b,9\nb,a,1", "a.csv", "continuous-time"),
        (".5,x,.2\n.1,.8,.1\n0,0,1", "a.csv", "line 1: 'x'"),
    ],
)
@pytest.mark.parametrize("normalize", [False, True])
def test_faults_are_named_and_normalize_hides_none(saved, text, name, cause, normalize):
    with pytest.raises(md.InputError, match=cause) as caught:
        md.read_chain(saved(text, name), normalize=normalize)
    assert "--normalize" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "name", "is_advised"),
    [
        ("0.33,0.33,0.33\n0,1,0\n0,0,1", "a.csv", True),
        ("12 3\n4 9", "a.csv", True),
        ("50.5 49.5\n25 75", "a.csv", True),
        (".1 .2\n.3 .4", "a.csv", True),
        ("0.5,0.4\n0.25,0.75", "a.csv", False),
        ("0.5,0.49999\n0.25,0.75", "a.csv", False),
        ("0.5,0.25\n0.5,0.75", "a.csv", False),
        ("0.33,0.25\n0.66,0.75", "a.csv", False),
        ("50 50\n25 65", "a.csv", False),
        ("50 25\n50 75.0\n", "a.csv", True),
        ("0 1 0\n0 1 1\n1 0 0", "a.csv", False),
        ("2 2\n0 1 9\n1 0 1", "a.tra", False),
        ("dtmc\n0 1 0.5\n1 0 1", "a.tra", False),
        ("a a .5\na a .5\na b .5\nb a 1", "a.txt", False),
    ],
)
def test_normalize_is_advised_only_for_counts_percentages_and_rounding(saved, text, name, is_advised):
    with pytest.raises(md.InputError) as caught:
        md.read_chain(saved(text, name))
    assert ("--normalize" in str(caught.value)) == is_advised


@pytest.mark.parametrize("header", ["3 2", "dtmc"])
def test_states_without_transitions_absorb(saved, header):
    with pytest.warns(UserWarning, match="states 1 and 2"):
        chain = md.read_chain(saved(f"{header}\n0 1 0.5\n0 2 0.5\n", "deadlock.tra")).chain
    assert chain.to_array().tolist() == [[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("from,to,p\n#promo,home,1\nhome,home,1\n", ["#promo", "home"]),
        ("% off;home;1\nhome;home;1\n// x;% off;1\n", ["% off", "home", "// x"]),
        ("home #home 1\n#home home 1\n# states 2\n", ["home", "#home"]),
        ("from,to,p\na,b,1\n#a,a,1\n# b,b,1\n#old,gone,1\n#half,a,.5\nb,a,1\n", ["a", "b"]),
        ("from,to,p\n#1,2,1\n1,1,1\n", ["1"]),
    ],
)
def test_an_edge_is_no_comment_unless_it_was_commented_out(saved, text, labels):
    assert list(md.read_chain(saved(text)).chain.labels) == labels


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("zone,exit,a,b\na,.25,.5,.25\nb,.5,.25,.25\nentry,0,.5,.5\n", {}),
        (",a,b,exit\nentry,1/2,1/2,0\na,1/2,1/4,1/4\nb,1/4,1/4,1/2\n", {}),
        (",entry,a,b\na,.5,.5,.25\nb,.5,.25,.25\nexit,0,.25,.5\n", {"transpose": True}),
        (",a,b,exit\na,2,1,1\nb,1,1,2\nentry,7,7,0\n", {"normalize": True, "absorbing": True}),
        (",entry,a,b,exit\nentry,0,.5,.5,0\na,0,.5,.25,.25\nb,0,.25,.25,.5\n", {"absorbing": True}),
        ("entry a .5\nentry b .5\na a .5\na b .25\na exit .25\nb a .25\nb b .25\nb exit .5\n", {}),
    ],
)
def test_states_that_are_only_left_or_only_entered(saved, text, options):
    with pytest.warns(UserWarning, match="no transition leaves state 'exit'"):
        chain = md.read_chain(saved(text), **options).chain
    # t(a) = 1 + t(a)/2 + t(b)/4 and t(b) = 1 + t(a)/4 + t(b)/4 give 3.2 and 2.4.
    assert float(chain.hitting_time(["exit"])[chain.labels.index("entry")]) == pytest.approx(3.8)


@pytest.mark.parametrize("text", [",a,D\na,.75,.25\n", "a a .75\na D .25\n"])
def test_a_target_needs_no_row(saved, text, capsys):
    assert main(["chain", str(saved(text))]) == 2 and "--absorbing" in capsys.readouterr().err
    assert main(["chain", str(saved(text)), "--target", "D", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["hitting_time"] == [4, 0]


@pytest.mark.parametrize("text", [",Sunny,Rain\nRain,.5,.5\nSuny,.5,.5\n", "Suny Rain 1\nRain Sunny 1\n"])
def test_a_misspelt_label_makes_no_new_state(saved, text):
    with pytest.raises(md.InputError, match="spelling"):
        md.read_chain(saved(text))


@pytest.mark.parametrize(
    ("text", "name", "sets"),
    [
        ("0 0 0.5\n0 1 0.5\n1 0 1\n", "storm.tra", {}),
        ("# Transitions (DTMC)\n2 3\n- 1 -\n0 0 0.5 a\n0 1 0.5\n1 0 1\n", "prism.tra", {"init": [1]}),
        ("2 3\n- 0 -\n- 1 -\n0 0 1/2\n0 1 1/2\n1 0 1\n", "prism.txt", {"init": [0, 1]}),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 3\n1 1\n1 2 \n2 1", "a.mtx", {}),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n% 1\n2 2 2\n1 1\n2 1\n", "a.mtx", {}),
        ("%%MatrixMarket matrix coordinate unsigned-integer symmetric\n2 2 2\n1 1 3\n2 1 3\n", "b.mtx", {}),
        ("%%MatrixMarket matrix array unsigned-integer symmetric\n2 2\n3\n3\n0\n", "b.mtx", {}),
    ],
)
def test_dialects(saved, text, name, sets):
    found = md.read_chain(saved(text, name), normalize=name == "b.mtx")
    assert found.chain.to_array().tolist() == [[0.5, 0.5], [1, 0]] and found.sets == sets


def test_the_lab_file_can_be_named_and_its_absence_is_said(saved, capsys):
    tra = saved("2 3\n0 0 0.75\n0 1 0.25\n1 1 1\n", "alone.tra")
    lab = saved('0="init" 1="done"\n0: 0\n1: 1\n', "elsewhere.lab")
    assert md.read_chain(tra, lab=lab).sets == {"init": [0], "done": [1]}
    assert main(["chain", str(tra), "--lab", str(lab), "--target", "done", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["hitting_time"] == [4, 0]
    assert main(["chain", str(tra), "--target", "done"]) == 2
    assert "no .lab file was found" in capsys.readouterr().err
    with pytest.raises(md.InputError, match=r"absent\.lab: cannot be read"):
        md.read_chain(tra, lab=lab.with_name("absent.lab"))


CELLS = [
    "",
    "0",
    "1",
    "2",
    "0.5",
    "50%",
    "1/2",
    "a",
    "b",
    "#a",
    "Total",
    "from",
    "to",
    "NA",
    "-1",
    "V1",
    '""',
]


@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), min_size=1, max_size=5),
    st.sampled_from(",; \t"),
    st.booleans(),
)
def test_any_table_is_read_or_refused(saved, cells, delimiter, lenient):
    path = saved("\n".join(delimiter.join(row) for row in cells))
    readers = [
        lambda: md.read_chain(path, normalize=lenient).chain.to_array().astype(float),
        lambda: np.nan_to_num(md.read_signal(path, gaps=lenient)),
    ]
    for read in readers:
        try:
            assert np.isfinite(read()).all()
        except md.InputError as error:
            assert path.name in str(error)
