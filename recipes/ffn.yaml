task: ffn
output: data/ffn.safetensors
start_from: data/ffn-1.safetensors
volumes:
  - {image: data/train/image, labels: data/train/labels, weight: 30}
  - {image: data/simulated101/image, labels: data/simulated101/labels}
steps: 2200
learning_rate: 0.0015
seed: 2
augment: {defects: 0.25, blur: 0.15}
