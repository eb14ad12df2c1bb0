site_name: quietmc
site_description: Expectations by Monte Carlo, with the noise taken out
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, pyframework]

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: teal }
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [pyframework]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - which-call.md
      - coming-from.md
  - Tutorials:
      - tutorials/note.md
      - tutorials/simulator.md
      - tutorials/capital.md
      - plugins.md
  - Guides:
      - basics.md
      - integrals.md
      - simulators.md
      - tails.md
      - diffusions.md
      - events.md
      - arrays.md
      - finance.md
      - books.md
      - sensitivities.md
      - exercise.md
      - prepared.md
      - families.md
      - regression.md
      - cli.md
      - scale.md
  - How it works:
      - how/control-variates.md
      - how/salt.md
      - how/diffusion-controls.md
      - how/preliminary-controls.md
      - how/reduced-bases.md
      - how/smoothing.md
      - how/sparse-fit.md
      - how/rare-events.md
      - how/auto.md
      - how/witness.md
      - how/intervals.md
      - how/bibliography.md
  - Measurements:
      - calibration.md
      - performance.md
  - Reference:
      - reference/calls.md
      - reference/results.md
      - reference/commands.md
      - reference/testing.md
      - The kit for plugins:
          - reference/kit/graph.md
          - reference/kit/programs.md
          - reference/kit/sampling.md
          - reference/kit/laws.md
          - reference/kit/integrals.md
          - reference/kit/diffusions.md
          - reference/kit/techniques.md
          - reference/kit/methods.md
          - reference/kit/regression.md
          - reference/kit/families.md
          - reference/kit/stopping.md
          - reference/kit/declaring.md
          - reference/kit/arguments.md
          - reference/kit/earlier.md
  - Project:
      - architecture.md
      - CONTRIBUTING.md
