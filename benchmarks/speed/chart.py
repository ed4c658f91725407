"""The speed-ups of the table, as bars."""

from matplotlib.figure import Figure


def save(rows, path):
    rows = [row for row in rows if not row.at_most]
    figure = Figure(figsize=(9, 0.42 * len(rows) + 1), layout="constrained")
    ax = figure.subplots()
    labels = [f"{row.work}\nagainst {row.peer}" for row in rows]
    colours = ["tab:blue" if row.figure >= 1 else "tab:red" for row in rows]
    ax.barh(labels, [row.figure - 1 for row in rows], left=1, color=colours)
    for place, row in enumerate(rows):
        ax.annotate(f" {row.figure:,.{1 if row.figure < 100 else 0}f}×", (max(row.figure, 1), place), va="center")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="the peer's time over torchmeb's (right of 1, torchmeb is faster)")
    ax.set_xlim(min(row.figure for row in rows) / 2, max(row.figure for row in rows) * 12)
    ax.invert_yaxis()
    ax.tick_params(axis="y", labelsize=8)
    figure.savefig(path, dpi=110)
