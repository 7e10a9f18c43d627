"""The placement of tasks, on stand-ins for GPUs, their driver and the PCI bus."""

import ctypes
import json
import os
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import ClassVar

import pytest
import yaml

from wiremill.cli.monitor import Monitor
from wiremill.engine.devices import DeviceLog
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.lease import Lease, identify
from wiremill.engine.local import run_locally
from wiremill.engine.plan import Plan
from wiremill.engine.progress import read_progress
from wiremill.engine.stage import Stage, Wave
from wiremill.engine.workers import gpu_probe, gpus
from wiremill.engine.workers.gpu_probe import Findings, Gpu
from wiremill.engine.workers.pool import Job, Pool
from wiremill.errors import Note, WiremillError
from wiremill.volumes.store import Store, to_url

ROOT = Path(__file__).parents[2]
TWO = [Gpu(0, "L4", 24 << 30), Gpu(1, "L4", 24 << 30)]


@dataclass(frozen=True, kw_only=True)
class Witness(Stage):
    """Each task says where it ran. It ends once as many run at once as its wave has tasks."""

    name = "witness"
    outputs = ("seen",)
    slots: ClassVar = {"net": "gpu", "plain": "cpu"}

    nets: int = 1
    plains: int = 1
    fault: str = ""

    def waves(self):
        return [
            Wave("net", self.nets, self.net, 1, 1),
            Wave("plain", self.plains, self.plain, 1, 1),
        ]

    def net(self, index):
        if self.fault == "warn":
            gpus.warn("batches shrank")
        if self.fault == "full":
            raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB")
        self._meet("net", index, self.nets)

    def plain(self, index):
        self._meet("plain", index, self.plains)

    def _meet(self, wave, index, count):
        facts = [os.environ.get("CUDA_VISIBLE_DEVICES"), gpus.held.gpu, "torch" in sys.modules]
        (store := self.output / "seen" / wave).put_json(str(index), facts)
        deadline = time.monotonic() + 100
        while len(list(store.names())) < count:
            assert time.monotonic() < deadline, "too few processes"
            time.sleep(0.02)


def plan_for(folder, **keys):
    store = Store(to_url(folder / "run"))
    return Plan(RunFolder(store), (Witness(output=store, **keys),), {})


def seen(folder, wave):
    files = (folder / "run/seen" / wave).iterdir()
    return Counter(tuple(json.loads(file.read_text())) for file in files)


@pytest.fixture(autouse=True)
def bus(tmp_path, monkeypatch):
    """With another maker's display, an NVIDIA sound chip, and no driver. Returns a slot."""
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(gpus, "_PCI", tmp_path / "bus")
    monkeypatch.setattr(gpus, "held", type(gpus.held)())
    monkeypatch.setattr(gpu_probe, "DRIVER", "no-such-library")

    def plug(vendor="0x10de", kind="0x030200"):
        (slot := tmp_path / "bus" / f"{vendor}{kind}").mkdir(parents=True)
        (slot / "vendor").write_text(f"{vendor}\n")
        (slot / "class").write_text(f"{kind}\n")

    plug("0x8086", "0x030000")
    plug(kind="0x040300")
    return plug


@pytest.fixture
def fit(bus, monkeypatch):
    def fit(usable, problem=""):
        bus()
        monkeypatch.setattr(gpus, "_probe_apart", lambda runtime: Findings(usable, problem, 2))

    return fit


@pytest.fixture
def driver(monkeypatch):
    """Three GPUs, of which the last admits one process."""

    def put(reference, value):
        reference._obj.value = value

    library = SimpleNamespace(
        cuInit=lambda flags: 0,
        cuDeviceGetCount=lambda count: put(count, 3),
        cuDeviceGet=put,
        cuDeviceGetName=lambda name, size, device: setattr(name, "value", b"K%d" % device.value),
        cuDeviceTotalMem_v2=lambda memory, device: put(memory, 40 << 30),
        cuDeviceGetAttribute=lambda mode, key, device: put(mode, 3 * (device.value == 2)),
        cuGetErrorString=lambda status, text: put(text, b"no CUDA-capable device is detected"),
    )
    real = ctypes.CDLL
    monkeypatch.setattr(
        ctypes, "CDLL", lambda n, *a, **k: library if n == gpu_probe.DRIVER else real(n, *a, **k)
    )
    monkeypatch.setattr(gpus, "_probe_apart", gpu_probe.probe)
    return library


def test_nets_spread_over_the_allotted_gpus_and_other_waves_take_every_worker(
    fit, tmp_path, monkeypatch
):
    fit(TWO)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,GPU-8932f937")
    monkeypatch.setenv("WIREMILL_GPU_PROCESSES", "1")
    run_locally(plan := plan_for(tmp_path, nets=2, plains=3), workers=3)
    assert seen(tmp_path, "net") == {("5", 0, False): 1, ("GPU-8932f937", 0, False): 1}
    assert seen(tmp_path, "plain") == {("5,GPU-8932f937", None, False): 3}
    record = plan.folder.record()
    assert (record["stages"]["witness"]["devices"], record["warnings"]) == ({"2 x L4": 1}, [])


@pytest.mark.parametrize(
    ("fitted", "workers", "numbers"),
    [
        (TWO, 64, [0, 1] * 4),
        (TWO, 3, [0, 1, 0]),
        ([Gpu(0, "small", 2 << 30), Gpu(2, "middling", 8 << 30)], 64, [0, 2, 2]),
        ([Gpu(0, "A100", 80 << 30, exclusive=True)], 64, [0]),
    ],
)
def test_each_gpu_gets_as_many_processes_as_suit_it(fitted, workers, numbers):
    assert [gpu.number for gpu in gpus.Placement(tuple(fitted)).seats(workers)] == numbers


def test_a_gpu_that_cannot_be_used_is_a_warning_until_it_is_mended(
    fit, tmp_path, monkeypatch, capsys
):
    fit([], "the driver is too old")
    plan = plan_for(tmp_path, nets=2)
    with Monitor(plan.folder) as monitor:
        run_locally(plan, 2, on_open=monitor.follow)
    assert seen(tmp_path, "net") == {(None, None, False): 2}
    (warning,) = plan.folder.record()["warnings"]
    assert warning.endswith("nets run on the CPU there: the driver is too old")
    assert read_progress(plan.folder).warnings == [warning]
    said = capsys.readouterr().err
    assert (said.count(f"Warning: {warning}."), said.count("witness: on CPU")) == (1, 1)

    run_locally(plan, 2)
    record = plan.folder.record()
    assert (record["stages"]["witness"]["devices"], record["warnings"]) == ({"CPU": 1}, [])


def test_a_machine_records_each_thing_once_and_logs_each_span(fit, tmp_path, monkeypatch):
    fit(TWO)
    plan, lines, written, put = plan_for(tmp_path, fault="warn"), [], [], Store.put
    plan.open(lease := Lease(plan.folder.leases, "test", identify()))
    (stage,) = plan.stages
    job = Job.of(stage, Wave("net", 6, stage.net, 1, 1), lease)

    def noting(store, name, data, **options):
        written.append(name)
        put(store, name, data, **options)

    monkeypatch.setattr(Store, "put", noting)
    with Pool(1, log=lines.append) as pool:
        pool.run(job, range(3))
        pool.run(job, range(3, 6))
    assert lines == ["witness/net runs on 1 x L4; processes: 1"] * 2
    assert len(written) == len(set(written)) == 2
    assert job.devices.read("test") == ({"1 x L4": 1}, ["batches shrank"])


def test_a_thousand_machines_share_no_file_and_are_read_in_two_fetches(tmp_path, monkeypatch):
    log, fetched, get = DeviceLog(Store(to_url(tmp_path / "log"))), [], Store.get
    for number in range(1000):
        monkeypatch.setenv("WIREMILL_MACHINE", f"machine-{number}")
        log.write("run", *(("1 x L4", "") if number % 100 else ("CPU", "no driver")))
    monkeypatch.setattr(Store, "get", lambda s, n: (fetched.append(n), get(s, n))[1])
    assert log.read("run") == ({"1 x L4": 990, "CPU": 10}, ["no driver"])
    assert len(fetched) == 2


def test_a_full_gpu_is_named_with_its_remedy(fit, tmp_path):
    fit(TWO)
    with pytest.raises(WiremillError, match="lower WIREMILL_GPU_PROCESSES") as error:
        run_locally(plan_for(tmp_path, fault="full"), 1)
    assert not error.value.lasting
    assert "Tried to allocate" in Path(error.value.failure.log).read_text()


def test_without_a_gpu_nothing_is_tried_or_said(monkeypatch):
    monkeypatch.setattr(gpus, "_probe_apart", pytest.fail)
    assert gpus.place("torch") == gpus.Placement()


@pytest.mark.parametrize("value", ["", "-1", "NoDevFiles"])
def test_hidden_gpus_are_left_alone(fit, value, monkeypatch):
    fit(TWO)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", value)
    assert gpus.place("torch") == gpus.Placement()


def test_a_missing_driver_is_found_out_in_a_process_apart(bus):
    bus()
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        assert "NVIDIA's driver is not installed" in gpus.place("torch").warning
    else:
        assert gpus.place("torch") != gpus.Placement()


def test_a_driver_that_finds_no_gpu_is_a_fault_only_if_there_is_one(bus, driver):
    driver.cuInit = lambda flags: 100
    assert gpus.place("torch") == gpus.Placement()
    bus()
    assert gpus.place("torch").warning.endswith("says: no CUDA-capable device is detected")


@pytest.mark.parametrize(
    ("runtime", "cause"), [("torch", "not a build for CUDA"), ("onnxruntime", "onnxruntime-gpu")]
)
def test_a_runtime_for_cpus_is_named(driver, runtime, cause, monkeypatch):
    monkeypatch.setattr("torch.version.cuda", None)
    monkeypatch.setattr("onnxruntime.get_available_providers", lambda: ["CPUExecutionProvider"])
    placement = gpus.place(runtime)
    assert (placement.gpus, cause in placement.warning) == ((), True)


def test_a_gpu_without_kernels_is_passed_over(driver, monkeypatch):
    def attempt(number):
        if number == 0:
            raise RuntimeError("no kernel image is available")

    monkeypatch.setattr(gpu_probe, "_try_torch", attempt)
    placement = gpus.place("torch")
    assert placement.gpus == (Gpu(1, "K1", 40 << 30), Gpu(2, "K2", 40 << 30, exclusive=True))
    assert "the other GPUs there: RuntimeError: no kernel image" in placement.warning

    with pytest.warns(Note, match="run on the CPU"):
        gpus.claim.__wrapped__()
    assert gpus.held.gpu is None
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert (gpus.claim.__wrapped__().describe(), gpus.held.gpu) == ("1 x K1", 1)


def test_a_gpu_can_be_required(fit, tmp_path, monkeypatch):
    monkeypatch.setenv("WIREMILL_REQUIRE_GPU", "1")
    with pytest.raises(WiremillError, match="no NVIDIA GPU to use: this machine has none"):
        gpus.claim.__wrapped__()
    fit([], "the driver is too old")
    with pytest.raises(WiremillError, match="no NVIDIA GPU to use: the driver is too old"):
        run_locally(plan := plan_for(tmp_path), 1)
    assert (read_progress(plan.folder).state, (tmp_path / "run/seen").exists()) == ("failed", False)
    monkeypatch.setenv("WIREMILL_REQUIRE_GPU", "yes")
    with pytest.raises(WiremillError, match="must be 0 or 1"):
        gpus.place("torch")


def test_the_compose_file_for_gpus_follows_the_schema_and_leaves_no_queue_out():
    file = ROOT / "docker-compose.gpu.yml"
    check = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", file]
    result = subprocess.run([sys.executable, *check], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    usual = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["worker"]
    services = yaml.safe_load(file.read_text())["services"]
    queues = [queue for own in services.values() for queue in own["command"][-1].split(",")]
    assert sorted(queues) == sorted(usual["command"][-1].split(","))
