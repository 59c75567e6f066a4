site_name: ttdjax
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - Tutorials:
      - tutorials/own-method.md
      - tutorials/own-objective.md
      - tutorials/tables-and-hints.md
      - tutorials/traced-paths.md
      - tutorials/learned-method.md
      - tutorials/hardware-by-gradient.md
      - tutorials/real-hardware.md
  - Manual:
      - conventions.md
      - methods.md
      - objectives.md
      - derivatives.md
      - geometry.md
      - hardware.md
      - real-hardware.md
      - channels.md
      - studies.md
      - command-line.md
      - file-formats.md
  - Results:
      - paper.md
      - design-quality.md
      - bound.md
      - performance.md
  - upgrading.md
  - architecture.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
hooks:
  - docs/mathml.py
exclude_docs: "*.py*"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_bases: false
            show_root_heading: true
            heading_level: 3
            filters: ["!^_", "!^(layout|extent|check|beam_score|unwanted|highest|toward|at_own_frequencies|referred_to_elements|n_antennas|n_devices|sampled|states|excitation)$"]
