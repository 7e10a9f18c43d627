task: aligner
output: data/aligner.safetensors
volumes:
  - {image: data/train/image}
resolution: [24, 24, 30]
steps: 2000
augment: {defects: 0, blur: 0}
