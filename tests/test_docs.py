"""Every example in the README and the docs runs."""

import json
import re
import shlex

import jax
import pytest

from tests.cases import ROOT
from ttdjax.cli.app import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^```(python|console|toml)(?: title=.(.*?).)?\n(.*?)^```", re.DOTALL | re.MULTILINE
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "example"}
    # That page multiplies real and complex arrays, as JAX's usual rules allow.
    promotion = "standard" if page.name == "signal-model.md" else "strict"
    for language, file, code in BLOCK.findall(page.read_text()):
        if file:
            (tmp_path / file).write_text(code)
        elif language == "python":
            with jax.numpy_dtype_promotion(promotion):
                exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            (tmp_path / "study.toml").write_text(code)
            assert main(["sweep", "study.toml"]) == 0
        else:
            for line in code.splitlines():
                assert main(shlex.split(line)[1:]) == 0, line


@pytest.mark.slow
def test_the_notebook_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads((ROOT / "examples" / "own_method.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["figure"]._repr_png_().startswith(b"\x89PNG")
    assert "(100%)" in capsys.readouterr().err and (tmp_path / "gain.pdf").exists()
