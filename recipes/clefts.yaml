task: clefts
output: data/clefts.safetensors
start_from: data/clefts-1.safetensors
volumes:
  - image: data/dev/image
    labels: data/dev/labels
    synapses: data/dev/synapses.csv
    complete: data/dev/known
    lookalikes: data/dev/lookalikes
    weight: 14
  - image: data/train/image
    clefts: data/train/no_clefts
    mask: data/train/known
    lookalikes: data/train/lookalikes
    weight: 2.5
  - image: data/simulated101/image
    clefts: data/simulated101/clefts
    synapses: data/simulated101/synapses.csv
  - image: data/simulated102/image
    clefts: data/simulated102/clefts
    synapses: data/simulated102/synapses.csv
  - image: data/simulated103/image
    clefts: data/simulated103/clefts
    synapses: data/simulated103/synapses.csv
patch: [64, 64, 10]
steps: 3000
learning_rate: 0.001
fixed_norms: 1
augment: {defects: 0.1, blur: 0.1, shifts: [5], zoom: 1.2, grain: 0.3, stain: 0.3}
