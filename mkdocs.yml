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
  - Guides:
      - guides/running.md
      - guides/importing.md
      - guides/tiles.md
      - guides/upload.md
      - guides/adapting.md
      - guides/fly-synapses.md
      - guides/training.md
      - guides/merges-and-splits.md
      - guides/proofreading.md
      - guides/tutorial.md
      - guides/hand-offs.md
      - guides/slurm.md
      - guides/deployment.md
      - guides/slack.md
      - guides/upgrading.md
  - Reference:
      - reference/commands.md
      - reference/spec.md
      - reference/alignment.md
      - reference/tissue.md
      - reference/models.md
      - reference/segmentation.md
      - reference/synapses.md
      - reference/cells.md
      - reference/analysis.md
      - reference/review.md
      - reference/formats.md
      - reference/python.md
      - reference/airflow.md
      - reference/storage.md
      - reference/gpus.md
      - reference/benchmarks.md
      - reference/glossary.md
      - reference/references.md
  - Internals:
      - internals/architecture.md
      - internals/adding-a-step.md
      - internals/octree.md
      - internals/dags.md
      - internals/dependencies.md
