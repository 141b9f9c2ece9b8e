import os

import psutil
import pytest

# Tests run in parallel processes, so library thread pools would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session", autouse=True)
def eight_gigabytes_free():
    """So that what is refused for want of memory is the same on every machine."""
    measure = psutil.virtual_memory
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(psutil, "virtual_memory", lambda: measure()._replace(available=8 * 10**9))
        yield
