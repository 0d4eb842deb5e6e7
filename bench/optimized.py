"""What a program asks of a GPU, read from the text that XLA's compiler gives for it."""

import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.-]+) .*{$")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%?([\w.-]+) = .*? ([a-z][\w-]*)\(")
_LAUNCHED = {"fusion", "custom-call", "copy", "sort"}


class Instruction(NamedTuple):
    name: str
    opcode: str
    computation: str  # that holds it
    line: str

    @property
    def waits(self):
        """Whether it copies a predicate to the host: a branch does, and so does a loop whose length is not known."""
        return self.opcode == "conditional" or (self.opcode == "while" and "known_trip_count" not in self.line)

    @property
    def is_callback(self):
        return bool(re.search('custom_call_target="[^"]*callback', self.line))

    def called(self, role):
        """The name of the computation that it has in that role, such as `body`."""
        return re.search(rf"\b{role}=%?([\w.-]+)", self.line)[1]


def instructions(text):
    found, computation = [], None
    for line in text.splitlines():
        if opening := _COMPUTATION.match(line):
            computation = opening[1]
        elif instruction := _INSTRUCTION.match(line):
            found.append(Instruction(*instruction.groups(), computation, line))
    return found


def launches(program):
    """The instructions that launch a kernel or call a library. Those inside a fusion are part of its kernel."""
    fused = {each.called("calls") for each in program if each.opcode == "fusion"}
    return [each for each in program if each.opcode in _LAUNCHED and each.computation not in fused]
