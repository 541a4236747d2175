site_name: skrecur
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            separate_signature: true
nav:
  - Start:
      - index.md
      - first-report.md
      - r-and-sas.md
      - explorer.md
  - Tutorials:
      - rates.md
      - confirmatory.md
      - adverse-events.md
      - deaths.md
      - event-order.md
      - conditional.md
      - panels.md
      - intervals.md
      - measurement-error.md
      - diaries.md
      - readmissions.md
      - fleet.md
  - How-to:
      - data.md
      - files.md
      - reporting.md
      - standard-errors.md
      - pipelines.md
      - planning.md
      - registry.md
      - storing.md
  - Reference:
      - api.md
      - methods.md
      - validation.md
      - benchmarks.md
      - architecture.md
