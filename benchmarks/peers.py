"""Time a peer of the stitcher, in the peers' own environment. The last word printed is seconds."""

import json
import sys
import time
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np


def feabas(specs: list[dict[str, Any]]) -> float:
    """Matching, and its translation and affine solves; not the elastic one that follows them."""
    Path("configs").mkdir(exist_ok=True)
    Path("configs/general_configs.yaml").write_text("parallel_framework: process\n")
    import cv2
    from feabas.stitcher import Stitcher

    cv2.setNumThreads(1)
    paths = [unquote(s["mipmapLevels"]["0"]["imageUrl"]).removeprefix("file://") for s in specs]
    boxes = np.array([[s[key] for key in ("minX", "minY", "maxX", "maxY")] for s in specs]) + 0.5
    start = time.process_time()
    stitcher = Stitcher(paths, boxes, resolution=4)
    stitcher.dispatch_matchers(loader_config={"cache_size": len(paths)})
    stitcher.initialize_meshes(mesh_sizes=[300])
    stitcher.initialize_optimizer()
    stitcher.optimize_translation()
    stitcher.optimize_affine()
    print(len(stitcher.matches), "pairs", file=sys.stderr)
    return time.process_time() - start


def bigfeta(content: dict[str, Any]) -> float:
    """Assembly and one solve, from tile specs and matches in memory."""
    import renderapi
    from bigfeta import schemas, solve, utils
    from bigfeta.bigfeta import create_CSR_A_fromobjects

    specs = [renderapi.tilespec.TileSpec(json=spec) for spec in content["tiles"]]
    tiles = renderapi.resolvedtiles.ResolvedTiles(tilespecs=specs)
    stiffness = schemas.regularization().load({"default_lambda": 1e5, "translation_factor": 1e-10})
    assembly = schemas.matrix_assembly().load({"depth": 0})
    start = time.process_time()
    system, draft = create_CSR_A_fromobjects(
        tiles,
        content["matches"],
        "AffineModel",
        [],
        stiffness.data,
        assembly.data,
        return_draft_resolvedtiles=True,
        copy_resolvedtiles=False,
    )
    solved = solve.solve(*(system[key] for key in ("A", "weights", "reg", "x", "rhs")))
    utils.update_tilespecs(draft, solved["x"])
    print("mean error", solved["err"], file=sys.stderr)
    return time.process_time() - start


if __name__ == "__main__":
    print(
        {"feabas": feabas, "bigfeta": bigfeta}[sys.argv[1]](
            json.loads(Path(sys.argv[2]).read_text())
        )
    )
