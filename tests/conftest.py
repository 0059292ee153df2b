import gc
import os
import signal

# The suite runs one process per core; threads inside each would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
import torch


def pytest_collection_modifyitems(items):
    # One worker then compiles the kernels for all, while another has other work.
    items.sort(key=lambda item: item.get_closest_marker("without_kernels") is None)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the imported libraries


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def jax_in_double():
    import jax

    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def terminal_ctrl_c():
    # A shell starts background jobs with SIGINT ignored, and Python leaves it so.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
