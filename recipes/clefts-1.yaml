task: clefts
output: data/clefts-1.safetensors
start_from: data/small.safetensors
volumes:
  - {image: data/dev/image, labels: data/dev/labels, synapses: data/dev/synapses.csv, weight: 7}
  - {image: data/train/image, clefts: data/train/no_clefts, mask: data/train/no_synapses, weight: 2}
  - image: data/simulated101/image
    clefts: data/simulated101/clefts
    synapses: data/simulated101/synapses.csv
  - image: data/simulated102/image
    clefts: data/simulated102/clefts
    synapses: data/simulated102/synapses.csv
  - image: data/simulated103/image
    clefts: data/simulated103/clefts
    synapses: data/simulated103/synapses.csv
patch: [64, 64, 8]
batch_size: 2
steps: 1600
augment: {defects: 0.15, blur: 0.1, shifts: [5]}
