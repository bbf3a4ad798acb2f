"""Reads what a GPU will do from the text of a compiled XLA program (HLO)."""

import collections
import dataclasses
import re

_COMPUTATION = re.compile(r"(ENTRY )?%?([\w.-]+) \(.*\{")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%?[\w.-]+ = \(*(\w*).*? ([a-z][\w-]*)\(")
_CALLED = re.compile(r"(?:body|to_apply|_computation)=%?([\w.-]+)|branch_computations=\{(.*?)\}")
_TURNS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_LIBRARY_CALL = re.compile(r'custom_call_target="(?:__)?(.*?)"')
# These only name or rearrange buffers.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"opt-barrier", "add-dependency"}


@dataclasses.dataclass
class Work:
    """Loops are multiplied out, and one of unknown length counts once."""

    # Fusions, copies and library calls. A library may launch several kernels in one call.
    launches: int = 0
    # The GPU waits for its host at each turn of such a loop, and at each branch.
    unknown_loops: int = 0
    branches: int = 0
    # By the function's name and the type of its result.
    library_calls: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def add(self, other: "Work", times: int = 1) -> None:
        self.launches += times * other.launches
        self.unknown_loops += other.unknown_loops
        self.branches += times * other.branches
        self.library_calls.update({name: times * n for name, n in other.library_calls.items()})


def work_of(hlo: str) -> Work:
    """Of one call of the program."""
    computations: dict[str, list[str]] = {}
    lines: list[str] = []
    entry = ""
    for line in hlo.splitlines():
        if head := _COMPUTATION.fullmatch(line):
            lines = computations[head[2]] = []
            entry = head[2] if head[1] else entry
        else:
            lines.append(line)

    def of_computation(name: str) -> Work:
        work = Work()
        for line in computations[name]:
            if not (instruction := _INSTRUCTION.match(line)):
                continue
            dtype, operation = instruction.groups()
            if operation in ("while", "conditional", "call"):
                names = re.findall(r"[\w.-]+", " ".join(map("".join, _CALLED.findall(line))))
                turns = _TURNS.search(line)
                longest = max(map(of_computation, names), key=lambda each: each.launches)
                work.add(longest, int(turns[1]) if turns else 1)
                work.unknown_loops += operation == "while" and not turns
                work.branches += operation == "conditional"
            elif operation not in _FREE and not operation.endswith("-done"):
                work.launches += 1
                if call := _LIBRARY_CALL.search(line):
                    work.library_calls[f"{call[1]} {dtype}"] += 1
        return work

    return of_computation(entry)
