from types import MappingProxyType

import numpy as np
import pytest

from cmeframework import DataError
from cmeframework.storage import archive_kind, atomic_path, read_archive, write_archive


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "result.cme"
    metadata = {"seed": np.int64(3), "rates": MappingProxyType({"k": 0.1}), "bound": np.inf}
    write_archive(path, "solution", 2, metadata, {"0/p": np.linspace(0, 1, 500), "n": np.int64(4)})
    return path


def test_round_trip(saved):
    archive = read_archive(saved, "solution", 2)
    assert (archive.kind, archive.version) == (archive_kind(saved), 2)
    assert archive.metadata == {"seed": 3, "rates": {"k": 0.1}, "bound": np.inf}
    np.testing.assert_array_equal(archive.arrays["0/p"], np.linspace(0, 1, 500))


def test_numpy_opens_an_archive(saved):
    assert np.load(saved)["n"] == 4


def test_other_kind_and_newer_version_are_refused(saved):
    with pytest.raises(DataError, match="holds a solution, not a posterior"):
        read_archive(saved, "posterior")
    with pytest.raises(DataError, match=r"version 2.*Upgrade"):
        read_archive(saved, "solution", 1)


def test_every_truncation_is_reported(saved):
    content = saved.read_bytes()
    for length in range(0, len(content), 37):
        saved.write_bytes(content[:length])
        with pytest.raises(DataError, match="truncated"):
            read_archive(saved)


def test_a_flipped_byte_is_reported_or_harmless(saved):
    content, intact = saved.read_bytes(), read_archive(saved)
    for position in range(0, len(content), 7):
        saved.write_bytes(content[:position] + bytes([content[position] ^ 0x55]) + content[position + 1 :])
        try:
            archive = read_archive(saved)
        except DataError:
            continue
        assert archive.metadata == intact.metadata
        np.testing.assert_equal(archive.arrays, intact.arrays)


def test_objects_are_never_pickled(tmp_path):
    with pytest.raises(ValueError, match="allow_pickle"):
        write_archive(tmp_path / "a.cme", "solution", 1, {}, {"a": np.array([{}])})
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_keeps_the_old_file(saved):
    with pytest.raises(KeyboardInterrupt), atomic_path(saved) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert read_archive(saved).version == 2
    assert list(saved.parent.iterdir()) == [saved]


def test_missing_file_and_folder_are_named(tmp_path):
    with pytest.raises(DataError, match=r"Cannot read .*absent\.cme"):
        read_archive(tmp_path / "absent.cme")
    with pytest.raises(DataError, match="folder does not exist"):
        write_archive(tmp_path / "absent" / "a.cme", "solution", 1, {}, {})
