"""Reads a hierarchy, as (child, parent) names, from a WordNet database or from a two-column text file."""

import argparse
import codecs
import csv
import gzip
import io
import unicodedata
import zlib
from pathlib import Path

Edge = tuple[str, str]
Records = dict[str, list[str]]  # the fields of each line of a WordNet file, by the first of them

GZIP_MARK = b"\x1f\x8b"
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=Path,
        nargs="?",
        default=Path("/usr/share/wordnet"),
        help="a WordNet database folder, or a text file of child and parent (default: %(default)s)",
    )
    parser.add_argument("--encoding", default="utf-8", help="of a text file with no byte-order mark")


def read_hierarchy(source: Path, encoding: str, root: str) -> list[Edge]:
    """All of a text file, or what lies below `root` in a WordNet folder."""
    return read_edge_list(source, encoding) if source.is_file() else read_wordnet(source, root, encoding)


def read_wordnet(folder: Path, root: str, encoding: str = "utf-8") -> list[Edge]:
    """The hyponyms and instances below the first sense of the noun `root`."""
    words = _wordnet_records(folder / "index.noun", encoding)
    synsets = _wordnet_records(folder / "data.noun", encoding)
    if root not in words:
        raise ValueError(f"WordNet has no noun {root!r}. Write it in lower case, with _ for a space.")
    try:
        return _edges_below(root, words, synsets)
    except (LookupError, ValueError) as error:
        raise ValueError(
            f"In {folder}, index.noun and data.noun are damaged or of different versions ({error!r}). "
            "Install WordNet again."
        ) from None


def _edges_below(root: str, words: Records, synsets: Records) -> list[Edge]:
    senses = {word: fields[-int(fields[2]) :] for word, fields in words.items()}

    def name(offset: str) -> str:
        word = synsets[offset][4].lower()
        return f"{word}.n.{senses[word].index(offset) + 1:02}"

    edges, waiting = set(), [senses[root][0]]
    while waiting:
        parent = waiting.pop()
        count, *pointers = synsets[parent][4 + 2 * int(synsets[parent][3], 16) :]
        if len(pointers) != 4 * int(count):
            raise ValueError(f"synset {parent} does not have its {int(count)} pointers")
        for symbol, child in zip(pointers[::4], pointers[1::4], strict=True):
            if symbol in ("~", "~i"):
                edges.add((name(child), name(parent)))
                waiting.append(child)
    return sorted(edges)


def read_edge_list(path: Path, encoding: str = "utf-8") -> list[Edge]:
    """Rows of child and parent, split by tabs, semicolons, commas or spaces.

    A header that names `child` and `parent` may put them in any columns, and what stands above it is a title.
    Names may be quoted. Blank lines, `#` comments and self-pairs are skipped. The file may be gzipped. A
    byte-order mark overrides `encoding`.
    """
    text = unicodedata.normalize("NFC", _decode(path, encoding).replace("\ufeff", ""))
    lines = [
        (number, line.strip(" \n"))
        for number, line in enumerate(io.StringIO(text, newline=None), start=1)
        if line.strip(' \t\n\xa0\x1a,;"') and not line.lstrip().startswith(("#", "sep="))
    ]
    tables = [[_split(line, delimiter) for _, line in lines] for delimiter in "\t;, "]
    headers = [(k, table) for table in tables for k, row in enumerate(table) if _is_header(row)]
    if headers:
        start, table = min(headers, key=lambda header: header[0])
        _refuse_edges_above_header(path, lines[start][0], table[:start], table[start + 1 :])
        lines, rows = lines[start + 1 :], _named_columns(table[start], table[start + 1 :])
    else:
        # The first delimiter that explains the most lines, so that an error points at the odd one out.
        tables = [[[name for name in row if name] for row in table] for table in tables]
        rows = max(tables, key=lambda table: sum(len(row) == 2 for row in table))
        _refuse_unknown_header(path, lines, rows)

    for (number, line), row in zip(lines, rows, strict=True):
        if len(row) != 2 or not row[0]:
            raise ValueError(
                f"{path}, line {number}: expected a child and a parent, not {line!r}. Quote a name that holds "
                "the delimiter, start a comment with #, and give further columns a header with child and parent."
            )
    # Under a header, a root may have an empty parent. Joined files repeat the header.
    rows = [row for row in rows if not _is_header(row)]
    edges = sorted({(child, parent) for child, parent in rows if parent not in ("", child)})
    if not edges:
        raise ValueError(f"{path} has no row with a child and a parent.")
    return edges


def _is_header(row: list[str]) -> bool:
    return {"child", "parent"} <= {name.casefold() for name in row}


def _named_columns(header: list[str], table: list[list[str]]) -> list[list[str]]:
    """The child and parent of each row, and nothing for one that is wider than the header."""
    names = [name.casefold() for name in header]
    columns = names.index("child"), names.index("parent")
    return [[row[k] for k in columns if k < len(row)] if not any(row[len(header) :]) else [] for row in table]


def _refuse_edges_above_header(path: Path, number: int, above: list[list[str]], below: list[list[str]]) -> None:
    """A title is skipped, but a row that shares a node with the table would be a lost edge."""
    nodes = {name for row in below for name in row if name}
    for row in above:
        if sum(map(bool, row)) > 1 and nodes.intersection(row):
            raise ValueError(
                f"{path}, line {number}: this header has the row {row} above it. Move the header to the top, "
                "or if that row is a title, start it with #."
            )


def _refuse_unknown_header(path: Path, lines: list[tuple[int, str]], rows: list[list[str]]) -> None:
    if len(rows) > 1 and set(rows[0]).isdisjoint(name for row in rows[1:] for name in row):
        raise ValueError(
            f"{path}, line {lines[0][0]}: {lines[0][1]!r} is linked to nothing else, and may be a title or a "
            "header. Put a header that names the columns child and parent directly above the first edge."
        )


def _decode(path: Path, encoding: str) -> str:
    data = path.read_bytes()
    if data.startswith(GZIP_MARK):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}. Copy or compress it again.") from None
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), encoding)
    remedy = "Save it as UTF-8 text, or name its encoding, as in --encoding cp1252 or --encoding utf-16-le."
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not {encoding}. {remedy}") from None
    if "\0" in text:
        raise ValueError(f"{path} holds NUL bytes, so it is not {encoding} text. {remedy}")
    return text


def _split(line: str, delimiter: str) -> list[str]:
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [" ".join(field.split()) for field in fields]


def _wordnet_records(path: Path, encoding: str) -> Records:
    if not path.is_file():
        raise ValueError(
            f"There is no {path}. Install WordNet (on Debian: apt install wordnet-base), "
            "or give the path of its database folder or of your own child-parent file."
        )
    # The licence at the top is indented, and a gloss follows the bar.
    lines = io.StringIO(_decode(path, encoding), newline=None)
    records = [line.partition("|")[0].split() for line in lines if not line.startswith(" ")]
    return {fields[0]: fields for fields in records if fields}
