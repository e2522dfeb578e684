#!/usr/bin/env python3
"""Fails if the files of a crate import each other in a circle.

A name counts as imported from the file that defines it, whichever files re-export it on the way.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
USE = re.compile(r"^\s*(pub(?:\([^)]*\))? )?use ([^;]+);", re.MULTILINE)
COMMENT_OR_STRING = re.compile(r"""//[^\n]*|'"'|"(?:\\.|[^"\\])*\"""", re.DOTALL)

# The segments of a path, such as ("feed", "fetch", "Fetcher").
Name = tuple[str, ...]


def expand(tree: str) -> list[Name]:
    """The paths that `a::{b, c::{d, e}}` stands for."""
    prefixes: list[Name] = [()]
    paths: list[Name] = []
    for text, mark in re.findall(r"([^{},]*)([{},]|$)", tree):
        segments = tuple(re.findall(r"\w+|\*", text.split(" as ")[0]))
        if mark == "{":
            prefixes.append(prefixes[-1] + segments)
            continue
        if segments:
            paths.append(prefixes[-1] + (() if segments == ("self",) else segments))
        if mark == "}":
            prefixes.pop()
    return paths


class Crate:
    def __init__(self, source: Path) -> None:
        self.code: dict[Name, str] = {}
        for file in source.rglob("*.rs"):
            parts = file.relative_to(source).with_suffix("").parts
            module = parts[:-1] if parts[-1] in ("mod", "lib", "main") else parts
            self.code[module] = COMMENT_OR_STRING.sub("", file.read_text().split("#[cfg(test)]")[0])

    def uses(self, module: Name) -> Iterator[tuple[bool, Name]]:
        """Each path that a module has a `use` for, and whether that is a re-export."""
        for visibility, tree in USE.findall(self.code[module]):
            yield from ((bool(visibility), path) for path in expand(tree))

    def definer(self, module: Name, path: Name) -> Name | None:
        """The module that defines what `path` means in `module`, unless another crate does."""
        if not path or path == ("*",):
            return module
        first, rest = path[0], path[1:]
        steps = {"crate": (), "self": module, "super": module[:-1]}
        if first in steps or module + (first,) in self.code:
            return self.definer(steps.get(first, module + (first,)), rest)
        for is_re_export, used in self.uses(module):
            if used[-1] == first and used[0] != first:
                return self.definer(module, used + rest)
            if used[-1] == "*" and is_re_export and (found := self.definer(module, used[:-1] + path)) is not None:
                return found
        is_defined = re.search(rf"\b(struct|enum|trait|type|fn|const|static|mod|macro_rules!) {first}\b", self.code[module])
        return module if is_defined else None

    def imports(self, module: Name) -> set[Name]:
        body = USE.sub("", self.code[module])
        words = set(re.findall(r"\w+", body))
        paths = [path for is_re_export, path in self.uses(module) if path[-1] != "*" and (not is_re_export or path[-1] in words)]
        paths += [tuple(path.split("::")) for path in re.findall(r"\b[a-z_]+(?:::\w+)+", body)]
        definers = (self.definer(module, path) for path in paths)
        return {definer for definer in definers if definer is not None and definer != module}


def circles(crate: Crate) -> Iterator[list[Name]]:
    graph = {module: crate.imports(module) for module in crate.code}
    while True:
        try:
            return TopologicalSorter(graph).prepare()
        except CycleError as error:
            circle: list[Name] = error.args[1][::-1]
            graph[circle[0]].remove(circle[1])
            yield circle


def main() -> None:
    found = []
    for source in sorted([*ROOT.glob("crates/*/src"), ROOT / "proto/src"]):
        for circle in circles(Crate(source)):
            found.append(f"{source.parent.name}: " + " imports ".join("::".join(module) or "the root" for module in circle))
    if found:
        sys.exit("\n".join([*found, "move what they share into a file of its own"]))


if __name__ == "__main__":
    main()
