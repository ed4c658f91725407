"""Newick as programs write it and as people save it."""

import sys
import unicodedata

import pytest

from torchmeb.spaces import parse_newick, read_newick

TEXT = """(Émeu:1,'Darwin''s rhea':2,(Kiwi_sp:3,kiwi_sp:4):0.5);
(Émeu:1,Kiwi_sp:3,'Darwin''s rhea':2,kiwi_sp:4);
"""
WRITTEN = [
    "('Darwin''s rhea':2.0,(Kiwi_sp:3.0,kiwi_sp:4.0):0.5,Émeu:1.0);",
    "('Darwin''s rhea':2.0,Kiwi_sp:3.0,kiwi_sp:4.0,Émeu:1.0);",
]
SAVED = {
    "plain": TEXT.encode(),
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + TEXT).encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "joined files": b"".join(line.encode("utf-8-sig") for line in TEXT.splitlines()),
    "windows": TEXT.replace("\n", "\r\n").encode(),
    "carriage returns": TEXT.replace("\n", "\r").encode(),
    "blank lines": ("\n \n" + TEXT.replace("\n", "\n\n\t\n")).encode(),
    "wrapped": TEXT.replace(",", ",\r\n  ").encode(),
    "no-break spaces": TEXT.replace(",", ",\xa0").encode(),
    "decomposed accent": unicodedata.normalize("NFD", TEXT).encode(),
    "comments": ("[it's a [nested] note; 1:2:3]" + TEXT.replace("):", ")95/100[&&NHX:B=9:D=N]:")).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, form):
    path = tmp_path / "trees.nwk"
    path.write_bytes(SAVED[form])
    trees = read_newick(path)
    assert trees[0].taxa == ("Darwin's rhea", "Kiwi_sp", "kiwi_sp", "Émeu")
    assert [tree.to_newick() for tree in trees] == WRITTEN


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_an_unmarked_encoding_is_asked_for_and_not_guessed(tmp_path, encoding):
    path = tmp_path / "trees.nwk"
    path.write_text(TEXT, encoding=encoding)
    with pytest.raises(ValueError, match=r"trees\.nwk is not utf-8.*name its encoding"):
        read_newick(path)
    assert [tree.to_newick() for tree in read_newick(path, encoding=encoding)] == WRITTEN


def test_the_root_matters_only_in_rooted_trees():
    text = "((A:1,B:2):1,(C:3,D:4):2); (A:0.5,(B:2,(D:4,C:3):3):0.5):7; (((A:1):0,B:2):3,C:3,D:4);"
    assert {tree.to_newick() for tree in parse_newick(text)} == {"(A:1.0,B:2.0,(C:3.0,D:4.0):3.0);"}
    assert [tree.to_newick() for tree in parse_newick(text, rooted=True)] == [
        "[&R] ((A:1.0,B:2.0):1.0,(C:3.0,D:4.0):2.0);",
        "[&R] (A:0.5,(B:2.0,(C:3.0,D:4.0):3.0):0.5):7.0;",
        "[&R] ((A:1.0,B:2.0):3.0,C:3.0,D:4.0);",
    ]


@pytest.mark.parametrize(
    ("rooted", "expected"), [(None, [True, False, False]), (True, [True] * 3), (False, [False] * 3)]
)
def test_the_argument_overrides_the_marks(rooted, expected):
    trees = parse_newick("[&R] (A:1,B:1); [&U] (A:1,B:1); (A:1,B:1);", rooted=rooted)
    assert [tree.rooted for tree in trees] == expected


def test_a_branch_of_length_zero_is_a_polytomy():
    assert len(set(parse_newick("((A:1,B:1):0,C:1,D:0); (A:1,B:1,C:1,D:0);"))) == 1


def test_punctuation_in_names_survives_a_round_trip():
    (tree,) = parse_newick("('a:1:2':1,'b [x':1,'c;(d),':1,12:1);")
    assert tree.taxa == ("12", "a:1:2", "b [x", "c;(d),")
    assert parse_newick(tree.to_newick()) == [tree]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("(A,B,C);", r"no branch length above \['A'\]"),
        ("((A:1,B:1),C:1,D:1);", r"no branch length above \['A', 'B'\]"),
        ("(A:1,B:-0.1,C:1);", r"length -0.1 above \['B'\]"),
        ("(A:1,B:nan,C:1);", "length nan"),
        ("(A:0,5,B:1,C:1);", r"no branch length above \['5'\]"),
        ("(A:1,A:1,C:1);", "more than one leaf named 'A'"),
        ("(A:1,:1,C:1);", "leaf without a name"),
        ("(A:1);", "two leaves"),
        ("(A:1:90,B:1,C:1);", "':1:90' on one branch"),
        ("[note (A:1,B:1,C:1);", "comment that never ends"),
        ("(A:1,B:1,C:1)", "not Newick.*semicolon"),
        ("((A:1,B:1,C:1);", "not Newick, near line 2"),
        ("(Homo sapiens:1,B:1,C:1);", "not Newick.*quotes"),
        pytest.param("(" * 5000 + "A:1" + ",B:1):1" * 5000 + ";", "nested too deeply", id="deep"),
    ],
)
def test_a_bad_tree_is_named(tmp_path, second, message):
    path = tmp_path / "genes.nwk"
    path.write_text("(A:1,B:1,C:1);\n" + second)
    with pytest.raises(ValueError, match=r"tree 2 of .*genes\.nwk .*" + message):
        read_newick(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "no tree"), (" \n", "no tree"), ("genes.nwk", "no tree"), ("#nexus\n", "NEXUS")],
)
def test_text_without_newick_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_newick(text)


def test_a_missing_dendropy_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "dendropy", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[trees\]"'):
        parse_newick("(A:1,B:1);")
