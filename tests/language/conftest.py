import pytest

from tests.language import tiny_models


@pytest.fixture
def task(tmp_path):
    """A short run of a tiny GPT-2 on three nodes with texts of their own."""
    files = {
        "pretrained": tiny_models.write(tmp_path / "gpt2", "gpt2", n_layer=1),
        "dataset": tiny_models.write_rows(tmp_path / "rows.jsonl"),
    }
    return files | {"node_column": "site", "context": 6, "steps": 4, "progress": False}
