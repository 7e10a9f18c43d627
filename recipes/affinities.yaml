task: affinities
output: data/affinities.safetensors
start_from: data/affinities-2.safetensors
volumes:
  - {image: data/train/image, labels: data/train/labels, weight: 36}
  - {image: data/simulated101/image, labels: data/simulated101/labels}
  - {image: data/simulated102/image, labels: data/simulated102/labels}
  - {image: data/simulated103/image, labels: data/simulated103/labels}
patch: [96, 96, 14]
steps: 8000
learning_rate: 0.0012
seed: 2
loss: {long_range: [[4, 0, 0], [0, 4, 0], [0, 0, 2], [10, 0, 0], [0, 10, 0], [0, 0, 3]]}
augment: {defects: 0.25, blur: 0.15}
