site_name: lmm_torch
site_description: Differentiable logarithmic mathematical morphology for PyTorch
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - index.md
  - Tasks:
      - relight.md
      - training.md
      - paper.md
  - Guide:
      - lip.md
      - operators.md
      - masks.md
      - layers.md
      - robustness.md
      - commands.md
      - files.md
      - gpu.md
      - migrating.md
  - Figures:
      - evidence.md
      - model-card.md
      - performance.md
  - Reference:
      - reference/index.md
      - reference/functional.md
      - reference/nn.md
      - reference/lip.md
      - reference/probes.md
      - reference/light.md
      - reference/models.md
      - reference/data.md
      - reference/segmentation.md
      - reference/vessels.md
      - reference/training.md
      - reference/plot.md
  - Development:
      - architecture.md
      - compatibility.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_", "!^(forward|extra_repr|[gs]et_extra_state)$"]
