task: ffn
output: data/ffn-1.safetensors
start_from: data/affinities.safetensors
volumes:
  - {image: data/train/image, labels: data/train/labels, weight: 30}
  - {image: data/simulated101/image, labels: data/simulated101/labels}
steps: 4700
learning_rate: 0.004
augment: {defects: 0.25, blur: 0.15}
