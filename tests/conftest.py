import gc

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

matplotlib.use("agg")
settings.register_profile(
    "npivkit",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("npivkit")


@pytest.fixture(autouse=True, scope="session")
def quickly():
    """Each worker has a core, and need not search the imported libraries for garbage."""
    gc.freeze()
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def run(capsys):
    """The command line, as (exit status, stdout, stderr)."""
    from npivkit.cli import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run
