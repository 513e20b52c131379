site_name: torchrepair
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: examples/
hooks: [docs/hooks.py]
validation:
  anchors: warn
theme:
  name: material
  font: false # it would be fetched from the network
  features: [content.code.copy, navigation.sections, navigation.footer]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
nav:
  - Home: index.md
  - Tutorials:
      - Training: tutorial-training.md
      - An infeasible model: tutorial-model.md
      - A network: tutorial-network.md
      - A proved safety filter: tutorial-region.md
  - Guide:
      - choosing.md
      - optimizer.md
      - diagnosis.md
      - scenarios.md
      - metrics.md
      - models.md
      - training.md
      - networks.md
      - regions.md
      - solvers.md
      - migrating.md
  - reference.md
  - Background:
      - method.md
      - performance.md
      - architecture.md
      - contributing.md
