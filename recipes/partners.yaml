task: partners
output: data/partners.safetensors
volumes:
  - image: data/dev/image
    labels: data/dev/labels
    clefts: data/dev/clefts
    synapses: data/dev/synapses.csv
    weight: 4
  - image: data/simulated101/image
    labels: data/simulated101/labels
    clefts: data/simulated101/clefts
    synapses: data/simulated101/synapses.csv
  - image: data/simulated102/image
    labels: data/simulated102/labels
    clefts: data/simulated102/clefts
    synapses: data/simulated102/synapses.csv
  - image: data/simulated103/image
    labels: data/simulated103/labels
    clefts: data/simulated103/clefts
    synapses: data/simulated103/synapses.csv
architecture: {widths: [16, 16, 32, 32]}
patch: [48, 48, 8]
batch_size: 2
steps: 4500
credit: Trained on simulated tissue and on data of Kasthuri et al., Cell 162 (2015), labelled by Daniel Berger (ODC-By 1.0).
