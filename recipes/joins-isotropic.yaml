task: agglomeration
output: data/isotropic-joins.safetensors
start_from: data/isotropic.safetensors
classifier_from: data/sections-joins.safetensors
patch: [224, 224, 176]
steps: 16
augment: {warp: 0, defects: 0, blur: 0, zoom: 1.4, thick: 0.1, grain: 0.7, stain: 0.6}
volumes:
  - {image: data/fly-z/image, labels: data/fly-z/labels, bbox: [0, 0, 0, 360, 360, 180]}
  - {image: data/fly-z/image, labels: data/fly-z/labels, bbox: [0, 0, 180, 360, 360, 360]}
