"""Reading Newick, through DendroPy."""

import codecs
import collections
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from io import StringIO
from pathlib import Path
from typing import Any

from torchmeb.spaces._phylo_tree import PhyloTree

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read_newick(
    path: str | os.PathLike[str], *, rooted: bool | None = None, encoding: str | None = None
) -> list[PhyloTree]:
    """Every tree in a Newick file, read as `parse_newick` reads text.

    Args:
        path: The file.
        rooted: As in `parse_newick`.
        encoding: The file's encoding. `None` follows a byte-order mark, and else expects UTF-8.
    """
    data = Path(path).read_bytes()
    if encoding is None:
        encoding = next((name for name, marks in _BYTE_ORDER_MARKS.items() if data.startswith(marks)), "utf-8")
    remedy = "Save it as uncompressed UTF-8, or name its encoding, such as 'cp1252' or 'utf-16-le'."
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path} is not {encoding} text: line {line} has the byte {data[error.start]:#04x}. {remedy}"
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not {encoding} text: it has zero bytes. {remedy}")
    return _parse(text, rooted, os.fspath(path))


def parse_newick(text: str, *, rooted: bool | None = None) -> list[PhyloTree]:
    """Every tree in a Newick string. Needs the `trees` extra.

    Polytomies are allowed. Names keep their case and underscores. Comments and the labels of inner nodes,
    such as support values, are passed over.

    Args:
        text: Trees that each end with a semicolon, with a length on every branch.
        rooted: Whether the root's position is part of a tree. `None` takes a tree as rooted only if it is
            marked [&R]. In an unrooted tree, two branches that meet at the root are one branch.

    Raises:
        ValueError: A tree is malformed, repeats a name, or has a missing or negative length. The message
            counts trees from 1.

    Examples:
        >>> parse_newick("((A:1,B:2)95:1,C:3);", rooted=True)
        [<PhyloTree [&R] ((A:1.0,B:2.0):1.0,C:3.0);>]
        >>> parse_newick("((A:1,B:2)95:1,C:3);")
        [<PhyloTree (A:1.0,B:2.0,C:4.0);>]
    """
    return _parse(text, rooted, "the text")


def _parse(text: str, rooted: bool | None, source: str) -> list[PhyloTree]:
    if rooted not in (None, True, False):
        raise TypeError(f"rooted must be True, False or None, not {rooted!r}.")
    # Joined files have byte-order marks in the middle, pasted text has no-break spaces, and systems differ in
    # how they spell an accent.
    text = unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\xa0", " "))
    _require_plain_newick(text, source)
    return [
        _from_dendropy(tree, bool(tree.is_rooted if rooted is None else rooted), name)
        for name, tree in _dendropy_trees(text, source)
    ]


def _require_plain_newick(text: str, source: str) -> None:
    """Refuse what DendroPy would misread without a word, or explain badly."""
    if text.lstrip()[:6].upper() == "#NEXUS":
        raise ValueError(f"{source} is NEXUS. Export its trees as Newick.")
    bare = re.sub(r"'[^']*'|\[[^\[\]]*(\[[^\[\]]*\][^\[\]]*)*\]", "", text)  # without quotes and comments
    for number, tree in enumerate(bare.split(";"), start=1):
        if "[" in tree:
            raise ValueError(f"tree {number} of {source} opens a comment that never ends. Close it with ].")
        if fields := re.search(r":[^,():]*:[^,()]*", tree):
            raise ValueError(f"tree {number} of {source} has {fields[0]!r} on one branch. Keep only the branch length.")
    if "(" not in bare:
        raise ValueError(f"There is no tree in {source}. Newick looks like (A:1,B:2,C:3);")


def _dendropy_trees(text: str, source: str) -> Iterator[tuple[str, Any]]:
    try:
        import dendropy
    except ImportError as error:
        raise ImportError(
            'Reading Newick needs DendroPy. In a clone of torchmeb, run: pip install ".[trees]"'
        ) from error

    number = 1
    try:
        # Leaves keep plain labels, since DendroPy's taxa would merge names that differ in case.
        for tree in dendropy.Tree.yield_from_files(
            [StringIO(text, newline=None)], "newick", preserve_underscores=True, suppress_leaf_node_taxa=True
        ):
            yield f"tree {number} of {source}", tree
            number += 1
    except dendropy.utility.error.DataParseError as error:
        raise ValueError(
            f"tree {number} of {source} is not Newick, near line {error.line_num}: {error.message}. "
            "Check its brackets and final semicolon, and put names with spaces or punctuation in 'quotes'."
        ) from None
    except RecursionError:
        raise ValueError(
            f"tree {number} of {source} is nested too deeply for DendroPy. Raise sys.setrecursionlimit."
        ) from None


def _from_dendropy(tree: Any, rooted: bool, name: str) -> PhyloTree:
    taxa = _taxa(tree, name)
    bits = {taxon: 1 << index for index, taxon in enumerate(taxa)}
    everything = (1 << len(taxa)) - 1
    below: dict[Any, int] = {}
    lengths: dict[int, float] = {}
    for node in tree.postorder_node_iter():
        clade = bits[node.label] if node.is_leaf() else sum(below[child] for child in node.child_node_iter())
        below[node] = clade
        length = node.edge.length
        if length is None and clade == everything:
            continue
        if length is None or not 0 <= length < math.inf:
            fault = "no branch length" if length is None else f"the branch length {length}"
            raise ValueError(
                f"{name} has {fault} above {[taxon for taxon in taxa if bits[taxon] & clade]}. "
                "Every branch needs a finite length, zero or more, as in (A:0.1,B:0.2,C:0)."
            )
        if not rooted and clade & 1:
            clade ^= everything
        if clade and length:
            # Branches in a row, with no fork between them, are one branch.
            lengths[clade] = lengths.get(clade, 0.0) + length
    return PhyloTree(taxa, rooted, lengths, name)


def _taxa(tree: Any, name: str) -> tuple[str, ...]:
    counts = collections.Counter(leaf.label for leaf in tree.leaf_node_iter())
    if not all(counts):
        raise ValueError(f"{name} has a leaf without a name. Name every leaf, and look for a stray comma.")
    if repeated := [taxon for taxon, count in counts.items() if count > 1]:
        raise ValueError(f"{name} has more than one leaf named {repeated[0]!r}. Give each its own name.")
    if len(counts) < 2:
        raise ValueError(f"{name} is only {next(iter(counts))!r}, but a tree needs two leaves: (A:1,B:2);")
    return tuple(sorted(counts))
