site_name: sktensorcart
site_description: Radio spectrum cartography in the style of scikit-learn
theme:
  name: readthedocs
  highlightjs: false  # it comes from the network; codehilite colours the code instead
extra_css:
  - site.css
hooks:
  - .ci/site_hooks.py
watch:
  - examples

nav:
  - Manual:
      - What it is: index.md
      - getting-started.md
      - input.md
      - python.md
      - streaming.md
      - model.md
      - limits.md
  - Examples:
      - gallery.md
  - "Reference: the command":
      - command-line.md
      - watch.md
      - monitoring.md
      - report.md
      - exports.md
  - "Reference: Python":
      - conventions.md
      - locator.md
      - calibration.md
      - one-channel.md
      - tuning.md
      - plotting.md
      - scikit-learn.md
      - file-format.md
      - api.md
  - "Reference: methods and figures":
      - method.md
      - paper.md
      - accuracy.md
      - speed.md
  - Development:
      - contributing.md
not_in_nav: example-*.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - codehilite:
      guess_lang: false
      noclasses: true
  - md_in_html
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
