task: affinities
output: data/affinities-first.safetensors
volumes:
  - {image: data/train/image, labels: data/train/labels, weight: 14}
  - {image: data/simulated101/image, labels: data/simulated101/labels}
  - {image: data/simulated102/image, labels: data/simulated102/labels}
  - {image: data/simulated103/image, labels: data/simulated103/labels}
architecture: {widths: [16, 32, 64, 96]}
patch: [96, 96, 10]
steps: 8000
credit: Trained on simulated tissue and on data of Kasthuri et al., Cell 162 (2015), labelled by Daniel Berger (ODC-By 1.0).
