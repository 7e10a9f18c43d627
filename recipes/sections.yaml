task: affinities
output: data/sections.safetensors
start_from: data/affinities.safetensors
resolution: [8, 8, 30]
pixel_range: [6, 16]
patch: [96, 96, 12]
steps: 4500
learning_rate: 0.0012
fixed_norms: 1
seed: 3
loss: {margin: 0.05, long_range: [[4, 0, 0], [0, 4, 0], [0, 0, 2], [10, 0, 0], [0, 10, 0], [0, 0, 3]]}
augment: {defects: 0.2, blur: 0.1, zoom: 1.6, thick: 0.12, jitter: 0.3, grain: 0.7, stain: 0.6}
segment: {high: 0.99, min_size: 600, threshold: 0.35}
credit: >-
  Trained on simulated tissue; on data of Kasthuri et al., Cell 162 (2015), labelled by Daniel Berger
  (ODC-By 1.0); and on FIB-25 of Janelia FlyEM, Takemura et al., PNAS 112 (2015) (CC BY).
volumes:
  - {image: data/train/image, labels: data/train/labels, weight: 44}
  - {image: data/fly-z-sem/image, labels: data/fly-z-sem/labels, weight: 4.5}
  - {image: data/fly-z-tem/image, labels: data/fly-z-tem/labels, weight: 4.5}
  - {image: data/fly-y-sem/image, labels: data/fly-y-sem/labels, weight: 4.5}
  - {image: data/fly-y-tem/image, labels: data/fly-y-tem/labels, weight: 4.5}
  - {image: data/fly-x-sem/image, labels: data/fly-x-sem/labels, weight: 4.5}
  - {image: data/fly-x-tem/image, labels: data/fly-x-tem/labels, weight: 4.5}
  - {image: data/varied0-sections/image, labels: data/varied0-sections/labels, weight: 1.1}
  - {image: data/varied1-sections/image, labels: data/varied1-sections/labels, weight: 1.1}
  - {image: data/varied2-sections/image, labels: data/varied2-sections/labels, weight: 1.1}
  - {image: data/varied3-sections/image, labels: data/varied3-sections/labels, weight: 1.1}
  - {image: data/varied4-sections/image, labels: data/varied4-sections/labels, weight: 1.1}
  - {image: data/varied5-sections/image, labels: data/varied5-sections/labels, weight: 1.1}
  - {image: data/varied6-sections/image, labels: data/varied6-sections/labels, weight: 1.1}
  - {image: data/varied7-sections/image, labels: data/varied7-sections/labels, weight: 1.1}
  - {image: data/varied8-sections/image, labels: data/varied8-sections/labels, weight: 1.1}
  - {image: data/varied9-sections/image, labels: data/varied9-sections/labels, weight: 1.1}
  - {image: data/varied10-sections/image, labels: data/varied10-sections/labels, weight: 1.1}
  - {image: data/varied11-sections/image, labels: data/varied11-sections/labels, weight: 1.1}
  - {image: data/varied12-sections/image, labels: data/varied12-sections/labels, weight: 1.1}
  - {image: data/varied13-sections/image, labels: data/varied13-sections/labels, weight: 1.1}
  - {image: data/varied14-sections/image, labels: data/varied14-sections/labels, weight: 1.1}
  - {image: data/varied15-sections/image, labels: data/varied15-sections/labels, weight: 1.1}
  - {image: data/varied16-sections/image, labels: data/varied16-sections/labels, weight: 1.1}
  - {image: data/varied17-sections/image, labels: data/varied17-sections/labels, weight: 1.1}
  - {image: data/varied18-sections/image, labels: data/varied18-sections/labels, weight: 1.1}
  - {image: data/varied19-sections/image, labels: data/varied19-sections/labels, weight: 1.1}
  - {image: data/varied20-sections/image, labels: data/varied20-sections/labels, weight: 1.1}
  - {image: data/varied21-sections/image, labels: data/varied21-sections/labels, weight: 1.1}
  - {image: data/varied22-sections/image, labels: data/varied22-sections/labels, weight: 1.1}
  - {image: data/varied23-sections/image, labels: data/varied23-sections/labels, weight: 1.1}
  - {image: data/simulated101/image, labels: data/simulated101/labels, weight: 1}
  - {image: data/simulated102/image, labels: data/simulated102/labels, weight: 1}
  - {image: data/simulated103/image, labels: data/simulated103/labels, weight: 1}
