"""Every mutant that mutmut's operators make of a file, and a uniform sample of them."""

import hashlib
from collections import Counter
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import cached_property

import libcst as cst
from libcst import matchers
from libcst.metadata import MetadataWrapper, PositionProvider
from mutmut.mutation.mutators import mutation_operators

ARITHMETIC = {"number", "name", "operator", "operator.unary", "assignment.augmented", "keyword", "if_expression"}
"""The kinds that change a number, operator or condition. The rest spoil a name or drop a value, and often crash."""

_LEFT_ALONE = {cst.Annotation, cst.Decorator, cst.Import, cst.ImportFrom}
# Nothing mutates these, and they are most of the nodes.
_LEFT_ALONE |= {cst.SimpleWhitespace, cst.ParenthesizedWhitespace, cst.TrailingWhitespace, cst.Comma, cst.Dot}
_WORDING = matchers.Call(func=matchers.OneOf(*map(matchers.Name, ("count", "listing", "figure", "describe_group"))))


@dataclass(frozen=True)
class Mutant:
    path: str
    function: str
    kind: str
    lines: range
    """Those of the statement that it changes."""
    identity: str
    """Does not change when other lines of the file do."""
    module: cst.Module
    node: cst.CSTNode
    replacement: cst.CSTNode

    @cached_property
    def source(self):
        return self.module.deep_replace(self.node, self.replacement).code

    @cached_property
    def name(self):
        """Where it is, and the lines that it changes, before and after."""
        before, after = self.module.code.splitlines(), self.source.splitlines()
        changes = [change for change in SequenceMatcher(None, before, after).get_opcodes() if change[0] != "equal"]
        old = " ".join(line.strip() for line in before[changes[0][1] : changes[-1][2]])
        new = " ".join(line.strip() for line in after[changes[0][3] : changes[-1][4]])
        return f"{self.path.removeprefix('pipeline/')} {self.function}: {old} => {new}"


def mutants_of(path, source):
    wrapper = MetadataWrapper(cst.parse_module(source), unsafe_skip_copy=True)
    finder = _Finder(path, wrapper.module, source.splitlines())
    wrapper.visit(finder)
    return finder.mutants


def sample(mutants, seed, size):
    """Those with the lowest hashes, so that a seed draws much the same sample after the code has been edited."""
    return sorted(mutants, key=lambda mutant: hashlib.sha256(f"{seed} {mutant.identity}".encode()).digest())[:size]


def _is_prose(node):
    if isinstance(node, cst.ConcatenatedString):
        return True
    if isinstance(node, cst.FormattedString):
        return any(isinstance(part, cst.FormattedStringText) and " " in part.value for part in node.parts)
    return isinstance(node, cst.SimpleString) and " " in node.value


class _Finder(cst.CSTVisitor):
    """Leaves annotations, docstrings and the wording of messages alone, but not the arithmetic in a message."""

    METADATA_DEPENDENCIES = (PositionProvider,)

    def __init__(self, path, module, text):
        self.path, self.module, self.text = path, module, text
        self.mutants, self.seen = [], Counter()
        self.names, self.statements, self.messages = [], [], []

    def on_visit(self, node):
        if type(node) in _LEFT_ALONE:
            return False
        if isinstance(node, cst.FunctionDef | cst.ClassDef):
            self.names.append(node.name.value)
        if isinstance(node, cst.BaseSmallStatement):
            self.statements.append(node)
        if isinstance(node, cst.Raise) or _is_prose(node) or self._words(node):
            self.messages.append(node)
        for node_type, kind, operator in mutation_operators:
            if isinstance(node, node_type) and (kind in ARITHMETIC or not self.messages):
                for replacement in operator(node):
                    self._add(node, kind, replacement)
        return True

    def on_leave(self, node):
        if isinstance(node, cst.FunctionDef | cst.ClassDef):
            self.names.pop()
        for open_nodes in (self.statements, self.messages):
            if open_nodes and open_nodes[-1] is node:
                open_nodes.pop()

    @staticmethod
    def _words(node):
        return isinstance(node, cst.Call) and matchers.matches(node, _WORDING)

    def _add(self, node, kind, replacement):
        place = self.get_metadata(PositionProvider, node)
        whole = self.get_metadata(PositionProvider, self.statements[-1]) if self.statements else place
        function = ".".join(self.names) or "(module)"
        identity = f"{self.path} {function} {self.text[place.start.line - 1].strip()} {kind}"
        self.seen[identity] += 1
        lines, identity = range(whole.start.line, whole.end.line + 1), f"{identity} {self.seen[identity]}"
        self.mutants.append(Mutant(self.path, function, kind, lines, identity, self.module, node, replacement))
