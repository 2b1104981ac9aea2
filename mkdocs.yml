site_name: sktensorcart
site_description: Radio spectrum cartography in the style of scikit-learn
theme:
  name: readthedocs
hooks:
  - .ci/site_hooks.py

nav:
  - Home: index.md
  - Start:
      - getting-started.md
      - conventions.md
  - Your data:
      - command-line.md
      - watch.md
      - your-own-files.md
      - sweep-logs.md
      - routes.md
      - real-input.md
      - calibration.md
  - Using a model:
      - one-channel.md
      - streaming.md
      - tuning.md
      - plotting.md
      - scikit-learn.md
      - file-format.md
  - Method and results:
      - method.md
      - paper-solver.md
      - paper.md
      - accuracy.md
      - speed.md
  - Reference:
      - api.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
