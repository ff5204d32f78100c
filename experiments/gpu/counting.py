"""What the loops of a compiled GPU program cost, read from its text."""

import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_KERNEL = re.compile(r" (fusion|copy|copy-start|custom-call|sort)\(")
_COPY = re.compile(r"= \(?\w+\[([\d,]*)\].* copy(?:-start)?\(")


class Cost(NamedTuple):
    launches: float = 0
    waits: float = 0  # times the host must read a predicate back from the device
    copies: float = 0  # of large arrays

    def times(self, factor):
        return Cost(*(count * factor for count in self))

    @classmethod
    def dearest(cls, costs):
        return cls(*map(max, zip(*costs, strict=True)))


def total(costs):
    return Cost(*map(sum, zip(Cost(), *costs, strict=True)))


class Program:
    """A branch counts as its dearer side, and an inner loop of unknown length as one pass."""

    def __init__(self, text, large):
        """Arrays with at least `large` elements count as large."""
        self.computations = {name: body.splitlines() for name, body in _COMPUTATION.findall(text)}
        self.large = large

    def loops(self):
        """Each loop that the engine has named, as (name, points in one pass, cost of one pass)."""
        for lines in self.computations.values():
            for line in lines:
                named = re.search(r'op_name="[^"]*?(\w+)_of_(\d+)\)*/while"', line)
                if named and " while(" in line:
                    yield named[1], int(named[2]), self._instruction(line)

    def _instruction(self, line):
        if " while(" in line:
            if trips := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                return total(self._called(line, "body") * int(trips[1]))
            return total([*self._called(line, "condition", "body"), Cost(waits=1)])
        if " conditional(" in line:
            keys = "branch_computations", "true_computation", "false_computation"
            return total([Cost.dearest(self._called(line, *keys)), Cost(waits=1)])
        if " call(" in line:
            return total(self._called(line, "to_apply"))
        if " async-start(" in line:
            return total(self._called(line, "calls"))
        if not _KERNEL.search(line):
            return Cost()
        fused = [inner for name in _names(line, "calls") for inner in self.computations[name]]
        return Cost(launches=1, copies=sum(map(self._is_large_copy, [line, *fused])))

    def _called(self, line, *keys):
        names = _names(line, *keys)
        return [total(map(self._instruction, self.computations[name])) for name in names]

    def _is_large_copy(self, line):
        copy = _COPY.search(line)
        return bool(copy) and math.prod(map(int, re.findall(r"\d+", copy[1]))) >= self.large


def _names(line, *keys):
    found = re.findall(rf"(?:{'|'.join(keys)})=(\{{[^}}]*\}}|\S+)", line)
    return re.findall(r"%([\w.\-]+)", " ".join(found))
