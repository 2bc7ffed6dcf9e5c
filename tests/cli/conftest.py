import pytest

from napari_fbspca.cli import main


@pytest.fixture
def fbspca(capsys, monkeypatch, tmp_path):
    """Runs a command in a scratch folder, and gives its output, or its one-line error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        status = main([str(argument) for argument in arguments])
        output, errors = capsys.readouterr()
        assert bool(status) == fails, errors
        if fails:
            assert errors.count("fbspca:") == 1
        return errors if fails else output

    return run
