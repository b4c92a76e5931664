import warnings

import pytest

from jaxlik import JaxlikWarning


@pytest.fixture
def quiet():
    """For sweeps, in which some tables are bound to be flagged."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", JaxlikWarning)
        yield
