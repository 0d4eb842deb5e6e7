"""Rewrites the manual's table of what is read, from the atoms' own `listing`.

python docs/atoms_table.py
"""

import re
from pathlib import Path

from multiscale_jax.atoms.atom import Atom

PAGE = Path(__file__).with_name("index.md")
HEADER = "| atom | spellings |\n|---|---|\n"
FAMILIES = "polyhedral", "ordered", "norms", "quadratic", "matrices", "remainder"


def kinds_of(base):
    for kind in base.__subclasses__():
        yield kind
        yield from kinds_of(kind)


def current_page():
    listed = dict.fromkeys(kind for kind in kinds_of(Atom) if "listing" in vars(kind))
    atoms = sorted(listed, key=lambda kind: FAMILIES.index(kind.__module__.rpartition(".")[2]))
    table = HEADER + "".join("| {} | {} |\n".format(*atom.listing) for atom in atoms)
    page, count = re.subn(re.escape(HEADER) + r"(?:\|.*\n)*", lambda _: table, PAGE.read_text(encoding="utf-8"))
    assert count == 1
    return page


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
