import pytest


@pytest.fixture(scope="session", autouse=True)
def _cut_off():
    from lab import assert_cut_off

    assert_cut_off()
