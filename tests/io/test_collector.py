import gc

import pytest

import cmeframework as cme


@pytest.mark.parametrize("enabled", [True, False])
def test_reading_leaves_the_garbage_collector_as_it_was(tmp_path, enabled):
    good, bad = tmp_path / "good.csv", tmp_path / "bad.csv"
    good.write_text("time,X\n1,2\n")
    bad.write_text("time,X\n1,2\nsoon,3\n")
    (gc.enable if enabled else gc.disable)()
    try:
        assert cme.read_observations(good)["X"].tolist() == [2]
        assert gc.isenabled() == enabled
        with pytest.raises(cme.DataError):
            cme.read_observations(bad)
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
