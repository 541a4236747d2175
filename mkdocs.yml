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
  - index.md
  - Start:
      - data.md
      - files.md
      - choosing.md
      - reporting.md
      - standard-errors.md
      - r-and-sas.md
  - Tutorials:
      - adverse-events.md
      - rates.md
      - event-order.md
      - deaths.md
      - conditional.md
      - panels.md
      - intervals.md
      - measurement-error.md
      - diaries.md
      - readmissions.md
      - fleet.md
      - pipelines.md
      - planning.md
  - Explorer:
      - explorer.md
      - lesson.md
  - Evidence:
      - methods.md
      - validation.md
      - published-tables.md
      - benchmarks.md
  - Reference:
      - api.md
      - storing.md
      - architecture.md
