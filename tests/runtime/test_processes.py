from datetime import timedelta
from unittest.mock import Mock

import pytest
import torch

from tensorparse.errors import InputError, TensorParseError, TensorParseWarning
from tensorparse.runtime import processes
from tensorparse.runtime.processes import own_device, process_group


@pytest.fixture
def launch(monkeypatch):
    """This process is the third of four under torchrun, with stand-ins for CUDA and the group."""
    for name, value in ("WORLD_SIZE", "4"), ("LOCAL_WORLD_SIZE", "4"), ("LOCAL_RANK", "2"):
        monkeypatch.setenv(name, value)
    calls = Mock()
    monkeypatch.setattr(torch.cuda, "set_device", calls.set_device)
    monkeypatch.setattr(torch.distributed, "init_process_group", calls.join)
    monkeypatch.setattr(torch.distributed, "destroy_process_group", calls.leave)
    return calls


@pytest.mark.filterwarnings("error")
def test_a_process_picks_its_own_gpu_before_it_joins(launch):
    assert own_device("cuda") == torch.device("cuda", 2) and not launch.mock_calls
    with process_group(own_device("cuda")) as device:
        assert device == torch.device("cuda", 2)
    assert [call[0] for call in launch.mock_calls] == ["set_device", "join", "leave"]


def test_one_gpu_for_all_processes_is_remarked(launch):
    with pytest.warns(TensorParseWarning, match="share one GPU"), process_group("cuda:1"):
        pass


def test_the_timeout_can_be_set(launch, monkeypatch):
    monkeypatch.setenv("TENSORPARSE_TIMEOUT", "90")
    for given, seconds in (None, 90), (2.5, 2.5):
        with process_group(timeout=given):
            assert launch.join.call_args.kwargs["timeout"] == timedelta(seconds=seconds)
    for faulty in "soon", "0", "inf", "nan":
        monkeypatch.setenv("TENSORPARSE_TIMEOUT", faulty)
        with pytest.raises(InputError, match="TENSORPARSE_TIMEOUT must be"), process_group():
            pass


def test_a_lost_process_is_a_clear_error(monkeypatch):
    failure = RuntimeError("[pair.cc:547] Connection closed by peer. This is typically\nmore")
    monkeypatch.setattr(processes, "process_count", lambda: 2)
    monkeypatch.setattr(torch.distributed, "all_gather_object", Mock(side_effect=failure))
    with pytest.raises(TensorParseError, match=r"has ended.*\(Connection closed by peer\)"):
        processes.wait_for_all()
