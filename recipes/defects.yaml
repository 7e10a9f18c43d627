task: defects
output: data/defects.safetensors
start_from: data/defects-3.safetensors
resolution: [24, 24, 30]
patch: [128, 128, 1]
batch_size: 5
steps: 3000
learning_rate: 0.002
seed: 3
augment: {defects: 0, blur: 0.1, zoom: 2, grain: 0.4, stain: 0.5}
credit: >-
  Trained on simulated tissue and damage; on images of Kasthuri et al., Cell 162 (2015) (ODC-By 1.0);
  and on FIB-25 of Janelia FlyEM, Takemura et al., PNAS 112 (2015) (CC BY).
volumes:
  - {image: data/train/image, weight: 4}
  - {image: data/train/halved, weight: 2}
  - {image: data/train/quartered, weight: 1.5}
  - {image: data/fly-z-sem/image, weight: 1.5}
  - {image: data/fly-y-tem/image, weight: 1.5}
  - {image: data/fly-x-tem/image, weight: 1.5}
  - {image: data/varied0-sections/image, weight: 0.25}
  - {image: data/varied1-sections/image, weight: 0.25}
  - {image: data/varied2-sections/image, weight: 0.25}
  - {image: data/varied3-sections/image, weight: 0.25}
  - {image: data/varied4-sections/image, weight: 0.25}
  - {image: data/varied5-sections/image, weight: 0.25}
  - {image: data/varied6-sections/image, weight: 0.25}
  - {image: data/varied7-sections/image, weight: 0.25}
  - {image: data/varied8-sections/image, weight: 0.25}
  - {image: data/varied9-sections/image, weight: 0.25}
  - {image: data/varied10-sections/image, weight: 0.25}
  - {image: data/varied11-sections/image, weight: 0.25}
  - {image: data/varied12-sections/image, weight: 0.25}
  - {image: data/varied13-sections/image, weight: 0.25}
  - {image: data/varied14-sections/image, weight: 0.25}
  - {image: data/varied15-sections/image, weight: 0.25}
  - {image: data/varied16-sections/image, weight: 0.25}
  - {image: data/varied17-sections/image, weight: 0.25}
  - {image: data/varied18-sections/image, weight: 0.25}
  - {image: data/varied19-sections/image, weight: 0.25}
  - {image: data/varied20-sections/image, weight: 0.25}
  - {image: data/varied21-sections/image, weight: 0.25}
  - {image: data/varied22-sections/image, weight: 0.25}
  - {image: data/varied23-sections/image, weight: 0.25}
