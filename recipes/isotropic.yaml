task: affinities
output: data/isotropic.safetensors
start_from: data/affinities.safetensors
architecture: {flat_levels: 0, isotropic: true}
resolution: [8, 8, 8]
pixel_range: [6, 16]
patch: [56, 56, 40]
steps: 3600
learning_rate: 0.0015
fixed_norms: 1
seed: 4
loss: {margin: 0.05, long_range: [[4, 0, 0], [0, 4, 0], [0, 0, 4], [10, 0, 0], [0, 10, 0], [0, 0, 10]]}
augment: {defects: 0.05, shifts: [3], blur: 0.03, zoom: 1.6, thick: 0.12, jitter: 0.05, grain: 0.6, stain: 0.6}
segment: {high: 0.99, min_size: 600, threshold: 0.35}
credit: >-
  Trained on simulated tissue; on data of Kasthuri et al., Cell 162 (2015), labelled by Daniel Berger
  (ODC-By 1.0); and on FIB-25 of Janelia FlyEM, Takemura et al., PNAS 112 (2015) (CC BY).
volumes:
  - {image: data/fly-z/image, labels: data/fly-z/labels, weight: 20}
  - {image: data/fly-y/image, labels: data/fly-y/labels, weight: 20}
  - {image: data/fly-x/image, labels: data/fly-x/labels, weight: 20}
  - {image: data/train/image, labels: data/train/labels, weight: 11}
  - {image: data/varied0/image, labels: data/varied0/labels, weight: 1.2}
  - {image: data/varied1/image, labels: data/varied1/labels, weight: 1.2}
  - {image: data/varied2/image, labels: data/varied2/labels, weight: 1.2}
  - {image: data/varied3/image, labels: data/varied3/labels, weight: 1.2}
  - {image: data/varied4/image, labels: data/varied4/labels, weight: 1.2}
  - {image: data/varied5/image, labels: data/varied5/labels, weight: 1.2}
  - {image: data/varied6/image, labels: data/varied6/labels, weight: 1.2}
  - {image: data/varied7/image, labels: data/varied7/labels, weight: 1.2}
  - {image: data/varied8/image, labels: data/varied8/labels, weight: 1.2}
  - {image: data/varied9/image, labels: data/varied9/labels, weight: 1.2}
  - {image: data/varied10/image, labels: data/varied10/labels, weight: 1.2}
  - {image: data/varied11/image, labels: data/varied11/labels, weight: 1.2}
  - {image: data/varied12/image, labels: data/varied12/labels, weight: 1.2}
  - {image: data/varied13/image, labels: data/varied13/labels, weight: 1.2}
  - {image: data/varied14/image, labels: data/varied14/labels, weight: 1.2}
  - {image: data/varied15/image, labels: data/varied15/labels, weight: 1.2}
  - {image: data/varied16/image, labels: data/varied16/labels, weight: 1.2}
  - {image: data/varied17/image, labels: data/varied17/labels, weight: 1.2}
  - {image: data/varied18/image, labels: data/varied18/labels, weight: 1.2}
  - {image: data/varied19/image, labels: data/varied19/labels, weight: 1.2}
  - {image: data/varied20/image, labels: data/varied20/labels, weight: 1.2}
  - {image: data/varied21/image, labels: data/varied21/labels, weight: 1.2}
  - {image: data/varied22/image, labels: data/varied22/labels, weight: 1.2}
  - {image: data/varied23/image, labels: data/varied23/labels, weight: 1.2}
