import pytest

from services import NotInstalledError, prism_flags


@pytest.fixture
def prism(missing):
    try:
        return prism_flags()
    except NotInstalledError as error:
        return missing(str(error))
