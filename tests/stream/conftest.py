import pytest

from tests.support.stream import Pipeline


@pytest.fixture
def pipelines(tmp_path):
    """Make pipelines, each with a store of its own, and close them afterwards."""
    made = []

    def make(**settings):
        made.append(Pipeline(tmp_path / f"store-{len(made)}", **settings))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture
def pipeline(pipelines):
    return pipelines(input_dim=3)
