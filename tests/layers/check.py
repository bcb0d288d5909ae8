"""Fails if an #include points to a higher layer, or to one beside its own.

Usage, in the top folder: check.py SOURCE...

A folder that has a file named LAYERS is checked. That file lists the folder's subfolders from the
lowest layer to the highest, one layer on each line. Subfolders on one line stand side by side, and
may not include each other. "." stands for the folder's own files, and "#" starts a comment.
In the top folder the file is named .layers, to keep it out of a newcomer's way.
"""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

INCLUDE = re.compile(r'\s*#\s*include\s*(["<])([^">]+)')


def read_heights(listing: Path) -> dict[str, int]:
    lines = enumerate(listing.read_text().splitlines())
    return {name: height for height, line in lines for name in line.partition("#")[0].split()}


def includes(source: Path) -> Iterator[tuple[int, Path]]:
    """The project's own headers that the source includes, each with its line number."""
    for number, line in enumerate(source.read_text().splitlines(), 1):
        if match := INCLUDE.match(line):
            is_quoted, header = match[1] == '"', Path(match[2])
            if is_quoted and (source.parent / header).exists():
                header = source.parent / header
            if is_quoted or header.exists():
                yield number, Path(os.path.normpath(header))


def find_fault(source: Path, header: Path) -> str | None:
    """The list that decides is in the deepest folder that holds both files."""
    folder = Path(os.path.commonpath([source.parent, header.parent]))
    listing = folder / ("LAYERS" if folder.parts else ".layers")
    user, used = ((*path.parent.relative_to(folder).parts, ".")[0] for path in (source, header))

    if user == used or not listing.exists():
        return None
    heights = read_heights(listing)
    for name in user, used:
        if name not in heights:
            return f"'{name}' is not listed in {listing}"
    if heights[used] < heights[user]:
        return None
    where = "beside" if heights[used] == heights[user] else "above"
    return f"'{used}' is {where} '{user}' in {listing}"


def main() -> int:
    faults = [
        f"{source}:{number}: cannot include {header}: {fault}"
        for source in map(Path, sys.argv[1:])
        for number, header in includes(source)
        if (fault := find_fault(source, header))
    ]
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
