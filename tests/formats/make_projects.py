"""Make an archive of small projects, with finished and interrupted runs, from simulated tissue.

    PYTHONPATH=RELEASE python make_projects.py FOLDER ARCHIVE.tar.xz

RELEASE is a checkout of the release that is to make them. Its archive is never made again.
"""

import json
import os
import signal
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import numpy as np
import onnx
from scipy import ndimage

from wiremill.simulation.tiles import Recorded, cut_tiles, store_tiles
from wiremill.simulation.tissue import simulate
from wiremill.volumes.store import Store, to_url

WIREMILL = [sys.executable, "-m", "wiremill"]
LOCAL = ["--engine=local", "--workers=1"]
VOXEL = [12, 12, 30]


def wiremill(*arguments):
    subprocess.run([*WIREMILL, *arguments], check=True, stdout=subprocess.DEVNULL)


def layer(name, array, kind="labels"):
    np.save("array.npy", array)
    wiremill("import", "array.npy", name, "--resolution=12,12,30", f"--kind={kind}")
    os.remove("array.npy")


def spec(name, keys):
    Path(f"{name}.json").write_text(json.dumps({"output": name, "report": False} | keys, indent=1))
    return f"{name}.json"


def run(name, **keys):
    wiremill("run", spec(name, keys), *LOCAL)


def kill(command, files):
    """Kill the command once there are two such `files`."""
    with subprocess.Popen([*WIREMILL, *command], stdout=subprocess.DEVNULL, process_group=0) as own:
        while len(list(Path().glob(files))) < 2:
            assert own.poll() is None
            time.sleep(0.002)
        os.killpg(own.pid, signal.SIGKILL)


def interrupt(name, stage, wave, **keys):
    kill(["run", spec(name, keys), *LOCAL], f"{name}/.wiremill/{stage}/*/waves/{wave}/done/0/[0-9]")


def from_an_image(tissue):
    x, y, z = (int(tissue.synapses[0][axis]) for axis in "xyz")
    x, y, z = max(x - 32, 0), max(y - 32, 0), max(z - 4, 0)
    part = np.s_[z : z + 8, y : y + 64, x : x + 64]
    layer("image", tissue.image[part], "image")
    os.remove("image/provenance")  # as another tool leaves it
    layer("truth", tissue.labels[part])
    layer("other", tissue.labels[part] * 2)
    layer("objects", tissue.clefts[part])
    layer("mask", np.pad(np.zeros((8, 64, 60), np.uint8), [(0, 0), (0, 0), (0, 4)], "maximum"))
    Path("somata.csv").write_text("x,y,z\n20,20,4\n")
    Path("synapses.csv").write_text("x,y,z\n32,32,4\n")
    inputs = {"image": "image", "truth": "truth", "true_synapses": "synapses.csv"}
    chain = {
        "inputs": inputs,
        "affinities": {"precision": "float32"},
        "segment": {"chunk_size": [32, 32, 8]},
        "synapses": {"precision": "float32"},
        "meshes": {"max_error": 30},
    }
    run(
        "finished", **chain, skeletons={}, pyramids={}, copies={"segmentation": "copy"}, report=True
    )
    interrupt("interrupted", "watershed", "leaves", **chain)
    Path("edits.csv").write_text("action,x1,y1,z1,x2,y2,z2\nmerge,10,10,4,50,50,4\n")
    wiremill("edit", "finished", "edits.csv", "edited")

    small = {"bbox": [16, 16, 0, 48, 48, 6]}
    masks = {"input_mask": "mask", "output_mask": "mask"}
    run(
        "hybrid",
        inputs={"image": "image", "somata": "somata.csv", "probability": "objects", **masks},
        affinities={},
        semantic={},
        segment={"method": "hybrid", "sweep": [0.5]},
        corrections={},
        components={},
        **small,
    )
    run("flooded", inputs={"image": "image"}, segment={"method": "ffn"}, **small)
    nodes = [onnx.helper.make_node("Concat", ["image"] * 3, ["edges"], axis=1)]
    ends = (
        [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, count, 6, 32, 32])]
        for name, count in (("image", 1), ("edges", 3))
    )
    versions = {"ir_version": 8, "opset_imports": [onnx.helper.make_opsetid("", 17)]}
    graph = onnx.helper.make_graph(nodes, "copy", *ends)
    onnx.save(onnx.helper.make_model(graph, **versions), "own.onnx")
    run("external", inputs={"image": "image"}, affinities={"model": "own.onnx"}, **small)
    run("mixed", inputs={"image": "image", "segmentation": "truth"}, synapses={}, **small)
    run("mixed", inputs={"segmentation": "other"}, meshes={"max_error": 30}, **small)

    Path("cracks.csv").write_text("x1,y1,z1,x2,y2,z2\n20,20,2,21,20,1\n")
    given = {"image": "image", "defects": "mask", "crack_points": "cracks.csv"}
    three = {"bbox": [0, 0, 0, 64, 64, 3]}
    run("aligned", inputs=given, align={"field": {"methods": ["net"]}}, **three)
    again = {"earlier": "aligned/alignment.json", "sections": [2, 3], "detect": False}
    run("unaligned", inputs={"image": "image"}, align=again, **three)
    Path("unaligned.json").rename("realigned.json")
    run("unaligned", inputs={"image": "image"}, affinities={}, **three)

    recipe = {"output": "model", "volumes": [{"image": "image", "labels": "truth"}], "steps": 3}
    recipe |= {"architecture": {"widths": [4, 4]}, "patch": [16, 16, 2]}
    Path("train.json").write_text(json.dumps(recipe))
    wiremill("train", "train.json")
    os.remove("model.html")


def from_tiles(tissue):
    x, y, z = (int(tissue.synapses[0][axis]) for axis in "xyz")
    x, y, z = max(x - 40, 0), max(y - 40, 0), max(z - 2, 0)
    rng, sections = np.random.default_rng(0), tissue.image[z : z + 5]
    tiles = [tile for z, own in enumerate(sections) for tile in cut_tiles(own, z, 2, 0.4, 1, rng)]
    store_tiles(tiles, Store(to_url("tiles")))
    inputs = {"tiles": "tiles/tiles.csv", "resolution": VOXEL}
    chain = {
        "inputs": inputs,
        "bbox": [x, y, 0, x + 80, y + 80, 5],
        "stitch": {"margin": 0, "on_failure": "stop"},
        "align": {},
        "affinities": {"precision": "float32"},
        "segment": {},
        "synapses": {"precision": "float32"},
    }
    run("finished", **chain)
    interrupt("interrupted", "stitched", "render", **chain)
    interrupt("matching", "montage", "match", inputs=inputs, stitch={"margin": 0})

    texture = ndimage.gaussian_filter(rng.normal(size=(330, 330)), 2)
    texture = np.rint(texture / texture.std() * 3).clip(-7, 7).astype(int) * 16 + 128
    corners = np.indices((3, 3)).reshape(2, -1).T * 64
    cuts = (texture[y : y + 160, x : x + 160].astype(np.uint8) for x, y in corners)
    tiles = [Recorded(f"{n}.tif", 0, own, corners[n], corners[n]) for n, own in enumerate(cuts)]
    store_tiles(tiles, Store(to_url("lens")))
    store_tiles(tiles[:2], Store(to_url("pair")))
    settings = {"lens": "lens/tiles.csv", "render": False}
    rough = {"fine": False, "on_failure": "stop"}
    run("corrected", inputs=inputs | {"tiles": "pair/tiles.csv"}, stitch=settings, align=rough)


if __name__ == "__main__":
    folder, archive = (Path(name).absolute() for name in sys.argv[1:])
    sample = simulate((28, 176, 168), seed=7)
    for name, make in {"image": from_an_image, "tiles": from_tiles}.items():
        (folder / name).mkdir(parents=True)
        os.chdir(folder / name)
        make(sample)
    with tarfile.open(archive, "w:xz", format=tarfile.GNU_FORMAT) as file:
        file.add(folder, "projects")
