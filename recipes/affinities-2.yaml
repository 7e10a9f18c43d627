task: affinities
output: data/affinities-2.safetensors
start_from: data/affinities-1.safetensors
volumes:
  - {image: data/train/image, labels: data/train/labels, weight: 30}
  - {image: data/simulated101/image, labels: data/simulated101/labels}
  - {image: data/simulated102/image, labels: data/simulated102/labels}
  - {image: data/simulated103/image, labels: data/simulated103/labels}
patch: [96, 96, 14]
steps: 2500
learning_rate: 0.001
seed: 1
loss: {thin_cells: false}
augment: {defects: 0.3, shifts: [5], sections: 1}
