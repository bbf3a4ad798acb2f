"""Rewrites the docs' tables and figures from the studies' stored findings.

A table stands between `<!-- findings: STUDY/NAME ... -->` and `<!-- end -->`, and a figure is
linked as `figures/STUDY-NAME.png`. Whatever has no stored finding is left as it is.
"""

import csv
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

Rows = list[list[str]]

_TABLE = re.compile(r"(<!-- findings: (.+?) -->\n)(.*?)(<!-- end -->)", re.DOTALL)
_FIGURE = re.compile(r"\(((?:\.\./|docs/)?figures/(\w+)-(\w+)\.png)\)")


def rewrite(page: Path, results: Path) -> list[str]:
    """Returns the findings that the page asks for and `results` lacks."""
    missing = []

    def finding(study: str, file: str) -> Path | None:
        path = results / study / "findings" / file
        if not path.exists():
            missing.append(f"{study}/{file}")
        return path if path.exists() else None

    def rows_of(names: str) -> Rows:
        files = [finding(*f"{name}.csv".split("/")) for name in names.split()]
        parts = [list(csv.reader(file.read_text("utf-8").splitlines())) for file in files if file]
        is_whole = parts and None not in files
        return [parts[0][0], *(row for part in parts for row in part[1:])] if is_whole else []

    def table(match: re.Match[str]) -> str:
        if not (rows := rows_of(match[2])):
            return match[0]
        lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
        return match[1] + "".join(f"| {' | '.join(row)} |\n" for row in lines) + match[4]

    text = page.read_text("utf-8")
    for link, study, name in _FIGURE.findall(text):
        if source := finding(study, f"{name}.png"):
            (page.parent / link).parent.mkdir(exist_ok=True)
            shutil.copyfile(source, page.parent / link)
    page.write_text(_TABLE.sub(table, text), "utf-8")
    return missing


def main(arguments: Sequence[str]) -> None:
    for page in sorted(Path(flags.FLAGS.docs).rglob("*.md")):
        if missing := rewrite(page, Path(flags.FLAGS.out)):
            print(f"{page}: kept as they were, for lack of results: {', '.join(missing)}")


if __name__ == "__main__":
    flags.DEFINE_string("out", "study_results", "The folder that the studies wrote to.")
    flags.DEFINE_string("docs", "docs", "The folder of pages.")
    app.run(main)
