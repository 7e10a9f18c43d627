task: affinities
output: data/affinities-1.safetensors
volumes:
  - {image: data/train/image, labels: data/train/labels, weight: 14}
  - {image: data/simulated101/image, labels: data/simulated101/labels}
  - {image: data/simulated102/image, labels: data/simulated102/labels}
  - {image: data/simulated103/image, labels: data/simulated103/labels}
architecture: medium
patch: [96, 96, 10]
steps: 8000
credit: Trained on simulated tissue and on data of Kasthuri et al., Cell 162 (2015), labelled by Daniel Berger (ODC-By 1.0).
loss: {thin_cells: false}
augment: {defects: 0.3, shifts: [5], sections: 1}
