"""A contract for import-linter, whose own contracts cannot name a part of an outside package."""

import re
from pathlib import Path

from importlinter import Contract, ContractCheck, output

ROOT = Path(__file__).parent.parent
FENCED = re.compile(
    r"\bjax\.(core|extend|_src|interpreters)\b|from jax import .*\b(core|extend|interpreters)\b"
    r"|(import|from) jaxlib|compiler_options|XLA_FLAGS|\bxla_\w+"
)


class Fence(Contract):
    def check(self, graph, verbose):
        files = (x for x in sorted(ROOT.glob("ttdjax/**/*.py")) if "_runtime" not in x.parts)
        found = [
            f"{file.relative_to(ROOT)}:{number}: {line.strip()}"
            for file in files
            for number, line in enumerate(file.read_text(encoding="utf-8").splitlines(), 1)
            if FENCED.search(line)
        ]
        return ContractCheck(kept=not found, metadata={"lines": found})

    def render_broken_contract(self, check):
        for line in check.metadata["lines"]:
            output.print_error(line)
