task: agglomeration
output: data/sections-joins.safetensors
start_from: data/sections.safetensors
patch: [256, 256, 80]
steps: 56
augment: {warp: 0.15, defects: 0.5, blur: 0.4, zoom: 1.4, thick: 0.2, jitter: 0.4, grain: 0.6, stain: 0.5}
volumes:
  - {image: data/train/image, labels: data/train/labels, bbox: [0, 0, 0, 256, 512, 100], weight: 6}
  - {image: data/train/image, labels: data/train/labels, bbox: [256, 0, 0, 512, 512, 100], weight: 6}
  - {image: data/fly-z-sem/image, labels: data/fly-z-sem/labels}
  - {image: data/fly-z-tem/image, labels: data/fly-z-tem/labels}
  - {image: data/fly-y-sem/image, labels: data/fly-y-sem/labels}
  - {image: data/fly-y-tem/image, labels: data/fly-y-tem/labels}
  - {image: data/fly-x-sem/image, labels: data/fly-x-sem/labels}
  - {image: data/fly-x-tem/image, labels: data/fly-x-tem/labels}
  - {image: data/simulated101/image, labels: data/simulated101/labels, weight: 0.5}
  - {image: data/simulated102/image, labels: data/simulated102/labels, weight: 0.5}
