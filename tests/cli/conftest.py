import json

import pytest

from ttdjax.cli.app import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("TTDJAX_MEMORY_GB", "4")
    monkeypatch.chdir(tmp_path)

    def run(command, *more, status=0):
        assert main([*command.split(), *map(str, more)]) == status, capsys.readouterr().err
        output, errors = capsys.readouterr()
        return errors if status else json.loads(output) if "--json" in command else output

    return run
