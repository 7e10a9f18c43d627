task: semantic
output: data/semantic.safetensors
start_from: data/small.safetensors
volumes:
  - {image: data/train/image, semantic: data/train/semantic, weight: 6}
  - {image: data/simulated101/image, semantic: data/simulated101/semantic}
  - {image: data/simulated102/image, semantic: data/simulated102/semantic}
  - {image: data/simulated103/image, semantic: data/simulated103/semantic}
resolution: [24, 24, 30]
patch: [64, 64, 12]
steps: 2500
augment: {defects: 0.2, shifts: [2, 5]}
