"""Draws docs/benchmarks.png from the ratios in the first two tables of docs/benchmarks.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
SECTIONS = {"Against spc": "tab:blue", "Other families": "tab:green"}


def ratios(section: str) -> dict[str, float]:
    text = PAGE.read_text().split(f"## {section}\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \|.*?\| ([\d.,]+)x \|", text, re.MULTILINE)
    return {work.replace("`", ""): float(ratio.replace(",", "")) for work, ratio in rows}


def main() -> None:
    figure = Figure(figsize=(7.5, 7), layout="constrained")
    ax = figure.subplots()
    for (section, colour), label in zip(SECTIONS.items(), ("", " (1,024)"), strict=True):
        found = sorted(ratios(section).items(), key=lambda row: -row[1])
        names, values = [work + label for work, _ in found], [ratio for _, ratio in found]
        bars = ax.barh(names, [value - 1 for value in values], left=1, color=colour)
        ax.bar_label(bars, [f"{value:g}x" for value in values], padding=3, fontsize="small")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.1, 1500), xlabel="times as fast as R's spc (log scale)")
    ax.set_xticks([1, 10, 100, 1000], ["1", "10", "100", "1,000"])
    ax.margins(y=0.01)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(PAGE.with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
