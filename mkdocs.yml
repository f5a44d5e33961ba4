site_name: lmm_torch
site_description: Differentiable logarithmic mathematical morphology for PyTorch
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - Start:
      - index.md
      - lip.md
  - Guides:
      - relight.md
      - few-labels.md
      - training.md
      - layers.md
      - oriented.md
      - masks.md
      - objects.md
      - scores.md
      - migrating.md
      - paper.md
  - Evidence:
      - evidence.md
      - performance.md
      - model-card.md
  - Reference:
      - commands.md
      - files.md
      - operators.md
      - gpu.md
      - compatibility.md
      - architecture.md
      - reference/index.md
      - reference/functional.md
      - reference/nn.md
      - reference/labels.md
      - reference/metrics.md
      - reference/lip.md
      - reference/probes.md
      - reference/light.md
      - reference/models.md
      - reference/data.md
      - reference/segmentation.md
      - reference/vessels.md
      - reference/training.md
      - reference/plot.md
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
