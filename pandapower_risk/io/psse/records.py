"""The records of a RAW file, for what pypowsybl does not pass on: bus types, limits and ratings."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from ...errors import InputError

_SECTIONS = (
    "bus, load, fixed shunt, generator, branch, transformer, area, two-terminal DC, VSC DC, impedance correction, "
    "multi-terminal DC, multi-section line, zone, transfer, owner, FACTS, switched shunt, GNE, induction machine"
)
_SECTIONS_35 = f"system-wide, {_SECTIONS.replace('branch,', 'branch, switching device,')}, substation"
# Of each kind of record: how many buses it starts with, before its id, and how many numbers follow that.
_DEVICES = {
    "load": (1, 9),
    "fixed shunt": (1, 3),
    "generator": (1, 16),
    "branch": (2, 3),
    "switching device": (2, 4),
    "transformer": (3, 6),
}
_FIELD = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|([^,\s/'"]+)|(?=,))\s*,?""")


@dataclass(frozen=True)
class Record:
    file: str
    line: int
    fields: list[str]
    further: list[Record] = field(default_factory=list)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}: {problem}.")

    def text(self, at: int, default: str = "") -> str:
        return (self.fields[at] if at < len(self.fields) else "") or default

    def number(self, at: int, default: float = 0.0) -> float:
        try:
            value = float(self.text(at, str(default)))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"field {at + 1} must be a number, and is {self.fields[at]!r}")
        return value

    def require_numbers(self, places: range) -> None:
        for at in places:
            self.number(at)

    def id(self, at: int) -> str:
        return compact(self.text(at)) if at < len(self.fields) else "1"

    def bus(self, at: int) -> int:
        """A minus sign only marks the metered end."""
        return abs(int(self.number(at)))


class Records:
    def __init__(self, text: str, name: str) -> None:
        self.lines = re.split(r"\r\n?|\n", text)
        records = [
            Record(name, number, _fields(line))
            for number, line in enumerate(self.lines, 1)
            if line[:2] != "@!"
        ]
        if not records or not re.fullmatch("[01]?", records[0].text(0)) or not records[0].text(2).isdigit():
            raise InputError(
                f"{name} is no RAW file: its first line must give 0, the base MVA and the version."
            )
        self.base_mva, self.version = records[0].number(1, 100.0), int(records[0].text(2))
        if self.version not in (32, 33, 35):
            raise InputError(
                f"{name} is of version {self.version}. Save it from PSS/E as version 32, 33 or 35."
            )
        self.sections: dict[str, list[Record]] = {}
        rest = (record for record in records[3:] if record.fields)
        ended = False
        for section in (_SECTIONS_35 if self.version == 35 else _SECTIONS).split(", "):
            found = self.sections[section] = []
            for record in () if ended else rest:
                ended = record.text(0).upper() == "Q"
                if ended or record.text(0) == "0":
                    break
                found.append(record)
                if section == "transformer":
                    # Its further lines may start with a 0.
                    record.further.extend(islice(rest, 4 if record.bus(2) else 3))
            else:
                if not ended and "GNE" not in self.sections:
                    raise InputError(f"{name} ends within its {section} data, so it is cut short.")
        if not self.sections["bus"]:
            raise InputError(f"{name} has no bus.")
        self._check()

    def _check(self) -> None:
        """pypowsybl would skip a faulty record, or name no line."""
        buses: set[int] = set()
        for record in self.sections["bus"]:
            if record.bus(0) in buses:
                raise record.error(f"bus {record.bus(0)} is there twice")
            buses.add(record.bus(0))
            record.require_numbers(range(2, len(record.fields)))
        for section, (count, numbers) in _DEVICES.items():
            seen = set()
            for record in self.sections.get(section, []):
                ends = [record.bus(at) for at in range(count) if at < 2 or record.bus(at)]
                if unknown := set(ends) - buses:
                    raise record.error(f"there is no bus {min(unknown)}")
                if len(set(ends)) < len(ends):
                    raise record.error(f"this {section} joins a bus to itself")
                if (key := (frozenset(ends), record.id(count))) in seen:
                    raise record.error(f"an earlier {section} has the same buses and id")
                seen.add(key)
                record.require_numbers(range(count + 1, count + 1 + numbers))
                for line in record.further:
                    line.require_numbers(range(len(line.fields)))

    def text(self) -> str:
        """The file without the minus signs that mark metered ends: pypowsybl takes those for unknown buses."""
        lines = self.lines.copy()
        for record in self.sections["branch"]:
            lines[record.line - 1] = re.sub(r"^(\s*)-?(\d+[\s,]+)-?", r"\1\2", lines[record.line - 1])
        return "\n".join(lines)

    def ratings(self) -> Iterator[tuple[tuple[str, int], list[float]]]:
        """The first three, in MVA, by pypowsybl's id without its blanks and by winding."""
        first = 7 if self.version == 35 else 6
        for line in self.sections["branch"]:
            key = f"L-{line.bus(0)}-{line.bus(1)}-{line.id(2)}"
            yield (key, 1), [line.number(first + rate) for rate in range(3)]
        for trafo in self.sections["transformer"]:
            for side, winding in enumerate(trafo.further[1:], 1):
                yield (trafo_id(trafo), side), [winding.number(3 + rate) for rate in range(3)]


def trafo_id(trafo: Record) -> str:
    return f"T-{'-'.join(str(trafo.bus(at)) for at in range(3) if trafo.bus(at))}-{trafo.id(3)}"


def compact(identifier: str) -> str:
    return identifier.replace(" ", "")


def _fields(line: str) -> list[str]:
    """Commas or blanks part them, and a slash starts a comment."""
    fields, at = [], 0
    while found := _FIELD.match(line, at):
        fields.append("".join(found.groups("")).strip())
        at = found.end()
    return fields
