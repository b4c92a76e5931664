import pytest

from jaxlik.tables import read_table


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as the file data.csv."""

    def from_content(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return from_content
