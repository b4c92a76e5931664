import pytest


@pytest.fixture
def snapshot():
    """Gives every file under a folder with its bytes, to show that nothing was touched."""
    return lambda folder: {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }
