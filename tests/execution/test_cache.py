"""The cache of compilations stays within its limits."""

import os

import jax
import pytest

import qtdsgd
from qtdsgd.execution import compilation_cache

GIB = 2**30
A, B, C, D = (f"jit_step-{digit * 64}-cache" for digit in "abcd")


@pytest.fixture
def kept(tmp_path):
    """Takes each file's size and when it was last read, and gives the names that are left."""

    def trim(files, cache_gb=None):
        for name, (size, read) in files.items():
            with open(tmp_path / name, "wb") as file:
                file.truncate(size)  # A file with a hole, which takes no space.
            os.utime(tmp_path / name, (1e9 + read, 1e9))
        compilation_cache.keep(tmp_path, cache_gb)
        return sorted(each.name for each in tmp_path.iterdir())

    before = jax.config.values["jax_compilation_cache_dir"]
    yield trim
    jax.config.update("jax_compilation_cache_dir", before)


def test_what_was_used_longest_ago_goes_and_no_other_file(kept):
    files = {A: (GIB, 3), B: (GIB, 1), C: (GIB, 2), "my-cache": (3 * GIB, 0)}
    assert kept(files) == [A, C, "my-cache"]
    assert kept({}, cache_gb=1.5) == [A, "my-cache"]


def test_small_entries_are_limited_in_number(kept):
    names = [f"jit_step-{read:064x}-cache" for read in range(10_002)]
    assert kept({name: (1, read) for read, name in enumerate(names)}) == names[2:]


def test_jax_still_names_its_entries_so():
    jax.jit(lambda x: x * 1.2345)(1.0)
    folder = jax.config.values["jax_compilation_cache_dir"]
    assert any(map(compilation_cache._ENTRY.fullmatch, os.listdir(folder)))


def test_a_limit_of_nothing_is_refused():
    with pytest.raises(
        qtdsgd.QtdsgdError, match=r"--cache_gb=0 is out of range. It must be above 0"
    ):
        qtdsgd.setup(cache_gb=0)
