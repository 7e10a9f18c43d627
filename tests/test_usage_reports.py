"""No dependency reports usage to its maker, or keeps an id for that."""

import os
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]
SWITCH = "ORT_DISABLE_TELEMETRY"
# onnxruntime connects from C++, which the guard does not see. So the script stops short of its
# import if the switch is not set.
_USE = f"""
import os
from wiremill.engine.workers import gpu_probe
assert os.environ.get("{SWITCH}") == "1", "onnxruntime would report usage"
import onnxruntime
from onnxruntime.datasets import get_example
onnxruntime.InferenceSession(get_example("sigmoid.onnx"), providers=["CPUExecutionProvider"])
import cloudvolume, tensorstore, wiremill.nets.architectures.unet_graph
"""


def test_the_libraries_leave_no_file_in_the_home_folder(tmp_path):
    """The environment is bare, as the libraries also keep quiet where they see signs of CI."""
    kept = ("PATH", "PYTHONPATH", "NO_GCE_CHECK", "AWS_EC2_METADATA_DISABLED")
    environment = {name: os.environ[name] for name in kept} | {"HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", _USE], env=environment, check=True)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


def test_the_images_switch_it_off_for_every_program():
    assert f"{SWITCH}=1" in (ROOT / "Dockerfile").read_text().rpartition("\nFROM ")[2]
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    others = {name for name, keys in services.items() if keys["environment"].get(SWITCH) != "1"}
    assert others == {"postgres", "redis"}
