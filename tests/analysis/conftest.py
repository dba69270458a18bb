import pytest

from neardistinct.pipelines.embedding import SentenceModelHandler
from neardistinct.pipelines.errors import UserError
from tests.pipelines.conftest import command, folder  # noqa: F401


@pytest.fixture(scope="session")
def model(missing):
    try:
        return SentenceModelHandler("all-MiniLM-L6-v2").load_model()
    except UserError as error:
        missing(str(error))
