import pytest
from npe2 import PluginManager


@pytest.fixture(autouse=True)
def _discovered():
    """A viewer with a window discovers plugins by itself; a bare model does not."""
    PluginManager.instance().discover()
