task: defects
output: data/defects-3.safetensors
start_from: data/defects-2.safetensors
volumes:
  - {image: data/train/image, weight: 5}
  - {image: data/train/halved, weight: 2}
  - {image: data/train/quartered, weight: 2}
  - {image: data/simulated101/image, weight: 0.5}
resolution: [24, 24, 30]
patch: [128, 128, 1]
batch_size: 5
steps: 3500
learning_rate: 0.003
seed: 2
augment: {defects: 0, blur: 0.1}
