# A small affinity net. The other starters begin from its features.
task: affinities
output: data/small.safetensors
volumes:
  - {image: data/train/image, labels: data/train/labels}
architecture: small
patch: [64, 64, 10]
steps: 3500
learning_rate: 0.003
augment: {defects: 0.6, blur: 0.3}
credit: Trained on simulated tissue and on data of Kasthuri et al., Cell 162 (2015), labelled by Daniel Berger (ODC-By 1.0).
