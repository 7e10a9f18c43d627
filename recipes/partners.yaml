task: partners
output: data/partners.safetensors
start_from: data/small.safetensors
volumes:
  - {image: data/dev/image, labels: data/dev/labels, synapses: data/dev/synapses.csv, weight: 6}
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
patch: [48, 48, 8]
batch_size: 2
steps: 1500
augment: {defects: 0.15, blur: 0.1, shifts: [5]}
