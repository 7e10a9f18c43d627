task: defects
output: data/defects-1.safetensors
volumes:
  - {image: data/train/image, weight: 6}
  - {image: data/train/halved, weight: 3}
  - {image: data/simulated101/image}
resolution: [24, 24, 30]
steps: 3500
learning_rate: 0.004
augment: {defects: 0, blur: 0.1}
