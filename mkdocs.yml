site_name: ddtea-jax
site_description: Data-driven Thiele equation models of vortices, skyrmions and domain walls
site_dir: build/manual
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [manual.css]
hooks: [scripts/typeset.py]
markdown_extensions: [tables, def_list, pymdownx.superfences, toc]
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - Describe and simulate: data.md
      - Import another simulator's run: importing.md
      - Derive a model: derive.md
      - Shapes and grains: shapes.md
      - Currents, torques and inputs: torques.md
      - Skyrmions, walls and your own: textures.md
      - Spin waves and core reversal: fast.md
      - Volts, power and circuit cells: junctions.md
      - Fit a measurement: measurements.md
      - Networks: networks.md
      - Design and reservoir computing: studies.md
  - Physics:
      - The method: method.md
      - Models without a run: stationary.md
      - Fields and noise: physics.md
      - Accuracy: accuracy.md
      - The paper, reproduced: paper.md
  - Reference:
      - Conventions and commands: api.md
      - Functions and classes: reference.md
      - File formats: formats.md
      - Performance: performance.md
      - GPUs and clusters: gpu.md
      - The code: code.md
