"""A phylogenetic tree as a point of BHV space: one length for each clade."""

import dataclasses
import re


@dataclasses.dataclass(frozen=True, repr=False)
class PhyloTree:
    """A tree with named leaves and branch lengths. Get one from `read_newick` or `parse_newick`.

    Trees are equal when they are the same point of BHV space, however their Newick was ordered.

    Attributes:
        taxa: The leaves' names, sorted.
        rooted: Whether the root's position is part of the tree.
        name: What error messages call the tree, such as "tree 3 of genes.nwk".
    """

    taxa: tuple[str, ...]
    rooted: bool
    # Bit i of a key says that taxa[i] is below the branch; an unrooted tree hangs from taxa[0].
    # Lengths are positive: a branch of length zero is no branch.
    _lengths: dict[int, float] = dataclasses.field(hash=False)
    name: str = dataclasses.field(default="a computed tree", compare=False)

    def to_newick(self) -> str:
        """The tree as one line of Newick, which reads back as an equal tree. A rooted one starts with [&R].

        Examples:
            >>> from torchmeb.spaces import parse_newick
            >>> parse_newick("((D:4,C:3):0.5,('B b':2,A:1):0.25);")[0].to_newick()
            "(A:1.0,'B b':2.0,(C:3.0,D:4.0):0.75);"
        """
        lengths = dict(self._lengths)
        everything = (1 << len(self.taxa)) - 1
        if not self.rooted:
            lengths[1] = lengths.pop(everything - 1, 0.0)
        stem = lengths.pop(everything, 0.0)

        subtrees = {
            1 << index: f"{_quoted(taxon)}:{lengths.pop(1 << index, 0.0)!r}" for index, taxon in enumerate(self.taxa)
        }
        for clade in sorted(lengths, key=int.bit_count):
            subtrees[clade] = f"{_join(subtrees, clade)}:{lengths[clade]!r}"
        mark = "[&R] " if self.rooted else ""
        return mark + _join(subtrees, everything) + (f":{stem!r};" if stem else ";")

    def __repr__(self) -> str:
        return f"<PhyloTree {self.to_newick()}>"


def _join(subtrees: dict[int, str], clade: int) -> str:
    """Remove the subtrees inside `clade`, and bracket them in the order of their first taxa."""
    inside = sorted((child for child in subtrees if child & clade), key=lambda child: child & -child)
    return "(" + ",".join(subtrees.pop(child) for child in inside) + ")"


def _quoted(taxon: str) -> str:
    return taxon if re.fullmatch(r"[\w.\-]+", taxon) else "'" + taxon.replace("'", "''") + "'"
