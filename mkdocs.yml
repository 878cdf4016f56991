site_name: cpomdp-ilp
site_description: Planning under uncertainty with a hard bound on risk or cost
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, cpomdp_ilp]
extra_css: [style.css]

theme:
  name: material
  font: false  # Web fonts would need the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/docstrings.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Start:
      - index.md
      - glossary.md
      - Install and try it: install.md  # README.md
      - example.md
  - Gallery:
      - gallery/screening.md
      - gallery/fatigue.md
      - gallery/finch.md
      - gallery/sea-wall.md
      - gallery/components.md
  - State a problem:
      - modelling.md
      - steps.md
      - selecting-states.md
      - guarantees.md
      - formats.md
  - Solve it:
      - solvers.md
      - long-horizons.md
      - no-horizon.md
      - own-policies.md
      - studies.md
      - running.md
      - cli.md
  - Doubt the model:
      - doubt.md
      - scenarios.md
      - simulators.md
  - Other tools:
      - Overview: other-tools.md
      - prism.md
      - rddl.md
      - gymnasium.md
      - certificate.md
  - Look up:
      - reference.md
      - paper.md
      - correctness.md
      - benchmarks.md
  - Develop:
      - architecture.md
      - contributing.md
