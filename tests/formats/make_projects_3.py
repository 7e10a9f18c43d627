"""Make the archive of projects whose run folders have format version 3, from simulated tissue.

    PYTHONPATH=RELEASE python make_projects_3.py /srv/projects projects_3.tar.xz

RELEASE is a checkout of 880f76e, which is to make them. Its archive is never made again.
"""

import json
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import numpy as np
from make_projects import LOCAL, VOXEL, interrupt, layer, run, wiremill
from scipy import ndimage

from tests.proofreading.desk import Desk
from wiremill.simulation.tiles import Recorded, cut_tiles, store_tiles
from wiremill.simulation.tissue import simulate
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.store import Store, to_url

CORNER, SIZE = np.array([48, 96, 10]), np.array([96, 80, 14])  # x, y, z; it has three synapses
SMALL = {"bbox": [0, 16, 0, 64, 80, 8]}  # it has one
# The command, with a checkpoint after each step in place of each minute.
SAVING_OFTEN = """
from wiremill.cli.app import main
from wiremill.nets.training import loop
loop._CHECKPOINT_SECONDS = 0
main()
"""


def store_inputs(tissue):
    part = tuple(map(slice, CORNER[::-1], (CORNER + SIZE)[::-1]))
    layer("image", tissue.image[part], "image")
    wiremill("import", "image", "sharded_image", "--sharded")
    os.remove("image/provenance")  # as another tool leaves it
    layer("truth", tissue.labels[part])
    synapses = [(*(np.array(own[1:4]) - CORNER), *own[4:]) for own in tissue.synapses.tolist()]
    inside = [own for own in synapses if min(own[:3]) >= 0 and (own[:3] < SIZE).all()]
    Path("synapses.csv").write_bytes(to_csv(("x", "y", "z", "pre_id", "post_id"), inside))
    Path("somata.csv").write_text("x,y,z\n20,20,4\n76,60,9\n")


def train():
    recipe = {"volumes": [{"image": "image", "labels": "truth"}], "patch": [32, 32, 4]}
    recipe |= {"architecture": {"widths": [4, 4]}, "learning_rate": 0.02}
    for name, output, steps in (("train", "model", 300), ("unfinished", "unfinished", 30)):
        keys = {"output": f"{output}.safetensors", "steps": steps} | recipe
        Path(f"{name}.json").write_text(json.dumps(keys, indent=1))
    wiremill("train", "train.json")
    command = [sys.executable, "-c", SAVING_OFTEN, "train", "unfinished.json"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as own:
        while not Path("unfinished.safetensors.checkpoint").exists():
            assert own.poll() is None
            time.sleep(0.002)
        own.kill()
    for page in Path().glob("*.safetensors.html"):
        page.unlink()


def largest(volume):
    ids, sizes = np.unique(volume[volume > 0], return_counts=True)
    return ids[np.argsort(-sizes, kind="stable")].tolist()


def merge(desk, first, second):
    shown = desk.shown()
    desk("merge", red=desk.points(shown == first)[:1], blue=desk.points(shown == second)[:1])


def proofread():
    """Two people's journal, a run that is made from it, and a journal on that run."""
    keys = {"inputs": {"image": "image"}, "affinities": {}, "segment": {}, "synapses": {}}
    keys |= {"meshes": {}, "skeletons": {}, "cells": {}, **SMALL}
    run("proofread", **keys)
    ann, ben = Desk(Path("proofread"), "ann"), Desk(Path("proofread"), "ben")
    cells = largest(ann.shown())
    ann("answer", question=ann("question")["question"], value="same")
    merge(ann, *largest(ann.shown())[-2:])
    supervoxels = ann.supervoxels()
    divided = ann.points(supervoxels == largest(supervoxels)[0])
    ann("cut", red=divided[:1], blue=divided[-1:])
    ben("state")
    merge(ben, *largest(ben.shown())[1:3])
    ben("undo")
    ben("mark", cells=[str(cells[1])], mark="status", value="finished")
    run("proofread", **keys)
    wiremill("edit", "proofread", "proofread/proofreading/journal.jsonl", "edited", *LOCAL)
    desk = Desk(Path("edited"))
    merge(desk, *largest(desk.shown())[2:4])


def from_an_image(tissue):
    store_inputs(tissue)
    image = {"image": "image"}
    truth = {"truth": "truth", "true_synapses": "synapses.csv"}
    run(
        "finished",
        inputs=image | truth | {"somata": "somata.csv"},
        affinities={},
        semantic={},
        segment={"chunk_size": [48, 48, 14], "sweep": [0.5]},
        corrections={},
        synapses={},
        pyramids={},
        meshes={},
        skeletons={},
        cells={},
        embeddings={},
        connection_strength={},
        copies={"segmentation": "copy"},
        report=True,
    )
    plain = {"inputs": image, "affinities": {}, "segment": {}, **SMALL}
    run("plain", **plain)
    train()
    run("own_model", **plain | {"affinities": {"model": "model.safetensors"}})
    sharded = {"inputs": {"image": "sharded_image"}, "storage": {"sharded": True}}
    run("sharded", **plain | sharded, synapses={}, meshes={})
    proofread()
    run("given", inputs={"segmentation": "truth"}, meshes={}, skeletons={}, cells={}, **SMALL)
    run("tissue", **plain, tissue={"mask": ["myelin"]})
    run("dropped", **plain, meshes={}, skeletons={})
    Path("dropped.json").rename("dropped_before.json")
    run("dropped", **plain)
    chunked = {"segment": {"chunk_size": [16, 16, 8]}, "synapses": {}}
    interrupt("interrupted", "agglomeration", "leaves", **plain | chunked)


def textured_tiles(z, corners, rng):
    """Of few grey values, which makes them small."""
    texture = ndimage.gaussian_filter(rng.normal(size=(330, 330)), 2)
    texture = np.rint(texture / texture.std() * 3).clip(-7, 7).astype(int) * 16 + 128
    cuts = (texture[y : y + 160, x : x + 160].astype(np.uint8) for x, y in corners)
    return [Recorded(f"s{z}_{n}.tif", z, own, corners[n], corners[n]) for n, own in enumerate(cuts)]


def from_tiles(tissue):
    rng, sections = np.random.default_rng(0), tissue.image[19:24]
    tiles = [tile for z, own in enumerate(sections) for tile in cut_tiles(own, z, 2, 0.4, 1, rng)]
    store_tiles(tiles, Store(to_url("tiles")))
    run(
        "finished",
        inputs={"tiles": "tiles/tiles.csv", "resolution": VOXEL},
        bbox=[16, 80, 0, 96, 160, 5],
        stitch={},
        align={},
        affinities={},
        segment={},
        synapses={},
    )

    corners = np.indices((3, 3)).reshape(2, -1).T * 64
    store_tiles(textured_tiles(0, corners, rng), Store(to_url("lens")))
    for z, folder in enumerate(["lists"] * 3 + ["later"] * 2):
        store_tiles(textured_tiles(z, corners[:2], rng), Store(to_url(folder)), f"{z}.csv")
    inputs = {"tiles": "lists", "resolution": VOXEL}
    run("growing", inputs=inputs, stitch={"lens": "lens/tiles.csv"})


if __name__ == "__main__":
    folder, archive = (Path(name).absolute() for name in sys.argv[1:])
    sample = simulate((28, 176, 168), seed=7)
    for name, make in {"image": from_an_image, "tiles": from_tiles}.items():
        (folder / name).mkdir(parents=True)
        os.chdir(folder / name)
        make(sample)
    with tarfile.open(archive, "w:xz", format=tarfile.GNU_FORMAT, preset=9) as file:
        file.add(folder, "projects")
