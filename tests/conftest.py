import pytest

pytest.register_assert_rewrite("tests.helpers")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process. Returns its exit code, stdout and stderr."""
    from crdme.cli.main import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def stored(monkeypatch):
    """Takes one of `helpers.WAYS`, has molecules stored that way, and returns its method."""

    def choose(way):
        method, _, store = way.partition(" by ")
        monkeypatch.setattr("ssa.samplers.program.prefers_occupancy", lambda _: store == "node")
        return method

    return choose
