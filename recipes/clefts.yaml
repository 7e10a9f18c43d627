task: clefts
output: data/clefts.safetensors
volumes:
  - image: data/dev/image
    clefts: data/dev/clefts
    synapses: data/dev/synapses.csv
    mask: data/dev/mask
    weight: 6
  - image: data/simulated101/image
    clefts: data/simulated101/clefts
    synapses: data/simulated101/synapses.csv
  - image: data/simulated102/image
    clefts: data/simulated102/clefts
    synapses: data/simulated102/synapses.csv
  - image: data/simulated103/image
    clefts: data/simulated103/clefts
    synapses: data/simulated103/synapses.csv
architecture: {widths: [16, 16, 32, 32]}
patch: [64, 64, 8]
batch_size: 2
steps: 5000
credit: Trained on simulated tissue and on data of Kasthuri et al., Cell 162 (2015), labelled by Daniel Berger (ODC-By 1.0).
