site_name: Wiremill
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
use_directory_urls: false  # so that the pages also open as files
exclude_docs: "*.py"
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Getting started:
      - guides/running.md
      - guides/tutorial.md
      - guides/importing.md
      - guides/upload.md
      - guides/adapting.md
      - guides/merges-and-splits.md
      - guides/proofreading.md
      - guides/upgrading.md
  - The steps:
      - reference/alignment.md
      - reference/fine-alignment.md
      - reference/tissue.md
      - reference/inference.md
      - reference/segmentation.md
      - reference/learned-agglomeration.md
      - reference/flood-filling.md
      - reference/synapses.md
      - reference/cells.md
      - reference/embeddings.md
      - reference/analysis.md
      - reference/review.md
      - guides/hand-offs.md
  - Models:
      - reference/starters.md
      - guides/training.md
  - Clusters:
      - reference/airflow.md
      - guides/slurm.md
      - guides/deployment.md
      - guides/slack.md
      - reference/storage.md
      - reference/gpus.md
  - Reference:
      - reference/glossary.md
      - reference/spec.md
      - reference/formats.md
      - reference/python.md
      - reference/benchmarks.md
      - reference/references.md
  - Development:
      - internals/architecture.md
      - internals/adding-a-stage.md
      - internals/dependencies.md
