task: defects
output: data/defects-2.safetensors
start_from: data/defects-1.safetensors
volumes:
  - {image: data/train/image, weight: 4}
  - {image: data/train/halved, weight: 5}
  - {image: data/simulated101/image}
resolution: [24, 24, 30]
patch: [192, 192, 2]
steps: 2500
learning_rate: 0.003
seed: 1
augment: {defects: 0, blur: 0.1}
